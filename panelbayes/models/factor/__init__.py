"""World and local dynamic factors."""

from panelbayes.models.factor.model import DynamicFactor

__all__ = ["DynamicFactor"]
