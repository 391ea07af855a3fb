"""Rest frames, distances, growth and P(k). Knows no survey."""
