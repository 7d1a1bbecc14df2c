"""Regression systems with random effects on unbalanced panels."""

from panelbayes.models.sur.model import SUR

__all__ = ["SUR"]
