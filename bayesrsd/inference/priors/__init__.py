"""Priors: as the user gives them, and as matched to a model."""
