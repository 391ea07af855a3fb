"""Galaxies and randoms, from columns to checked arrays. Knows no model."""
