"""One folder a model. Imports run from layout through kernels, steps, definition and results to model."""
