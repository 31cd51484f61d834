"""Calibration, prediction and comparison: the computations, and the results they return."""
