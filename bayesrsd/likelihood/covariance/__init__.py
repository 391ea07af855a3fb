"""The covariance of any observables, as a sum of fixed matrices. Knows no galaxies."""
