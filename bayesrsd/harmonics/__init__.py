"""The basis, angular window, radial transfer and transform. Knows no parameters."""
