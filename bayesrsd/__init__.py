"""Posteriors and evidences for redshift-space distortions in galaxy surveys."""
