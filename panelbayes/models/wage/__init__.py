"""Bækgaard's dynamic wage panel with mixture errors."""

from panelbayes.models.wage.model import WagePanel

__all__ = ["WagePanel"]
