"""Catalogues, masks, selection functions and their readers. Knows no harmonics."""
