"""Comparison, calibration and reports."""
