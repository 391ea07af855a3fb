"""The first observable: the modes of a region's galaxies."""
