"""Calibrate parameters and start values to observed series."""
