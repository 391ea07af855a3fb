"""The fits and statistics behind `calibrate` and `check`."""
