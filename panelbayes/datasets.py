"""Real example data. Each function credits its source."""

from panelbayes.data.datasets import earnings_brackets, empl_uk, exchange_rates, income_limits, nlswork, pwt

__all__ = ["earnings_brackets", "empl_uk", "exchange_rates", "income_limits", "nlswork", "pwt"]
