"""Step methods and kernels that know no model."""
