"""Bayesian models for wages and incomes: PyMC graphs with their own Gibbs samplers."""

import lazy_loader

# The stub lists the public names. Each loads on first use, so importing the package does not import PyMC.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "__version__"]
