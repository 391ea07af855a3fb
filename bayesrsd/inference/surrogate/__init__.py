"""The fast likelihood, its training, and its check against the exact one."""
