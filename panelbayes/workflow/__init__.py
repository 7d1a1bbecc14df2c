"""Many fits at once: batches, studies, calibration, the choice of factors, and the report."""
