"""Readers of the files that catalogues and masks come in."""
