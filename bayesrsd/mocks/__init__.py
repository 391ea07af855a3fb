"""Mock catalogues of a survey."""
