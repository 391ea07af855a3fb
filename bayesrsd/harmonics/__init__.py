"""Bases, the angular window and the radial integrals. Knows no parameters."""
