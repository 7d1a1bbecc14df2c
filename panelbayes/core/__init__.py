"""What every model is: its declaration, its fit, its priors, sampling and storage."""
