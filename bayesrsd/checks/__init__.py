"""Calibration on mocks, and the consistency tests of a real survey."""
