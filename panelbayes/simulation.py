"""Microsimulation of wages. Most of it is reached through a wage fit's methods."""

from panelbayes.models.wage.groups import group_plot, group_table
from panelbayes.models.wage.simulation.forecast import Forecast
from panelbayes.models.wage.simulation.indexing import index_wages
from panelbayes.models.wage.simulation.population import Population
from panelbayes.models.wage.simulation.presets import Preset
from panelbayes.models.wage.simulation.refit import Refit

__all__ = ["Forecast", "Population", "Preset", "Refit", "group_plot", "group_table", "index_wages"]
