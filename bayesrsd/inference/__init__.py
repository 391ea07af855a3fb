"""Priors, the surrogate, samplers and summaries. Knows no plots or run folders."""
