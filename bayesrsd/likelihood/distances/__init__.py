"""Measured distances, as a second observable of the density field."""
