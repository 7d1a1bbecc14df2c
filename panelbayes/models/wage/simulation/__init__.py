"""Microsimulation of wages, public as `pb.simulation`."""

from panelbayes.models.wage.simulation.presets import Preset

__all__ = ["Preset"]
