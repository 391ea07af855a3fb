"""Errors, options, quadrature, threads and the machine's limits. Knows no astronomy."""
