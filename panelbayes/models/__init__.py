"""One folder a model, and what all models share."""
