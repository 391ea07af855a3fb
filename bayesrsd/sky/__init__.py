"""Coordinates, masks in all their formats, and templates. Knows no galaxies."""
