"""Models of the real-space power spectrum. Knows no survey."""
