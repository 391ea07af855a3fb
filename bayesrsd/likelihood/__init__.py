"""The data vector, its covariance and ln L. Knows no priors or samplers."""
