"""Convergence, diagnosis, sensitivity, predictive checks, criteria, comparison and calibration."""
