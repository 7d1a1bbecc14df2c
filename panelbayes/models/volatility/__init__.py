"""Returns whose log variance follows an autoregression."""

from panelbayes.models.volatility.model import StochasticVolatility

__all__ = ["StochasticVolatility"]
