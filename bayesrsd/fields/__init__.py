"""Density and velocity fields, by the Wiener filter."""
