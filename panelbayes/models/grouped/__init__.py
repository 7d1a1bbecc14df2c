"""Income distributions that move over time, from brackets or quantiles."""

from panelbayes.models.grouped.distribution import GB2
from panelbayes.models.grouped.model import GroupedIncome

__all__ = ["GB2", "GroupedIncome"]
