"""Real example data, extracted from the Rdatasets collection. Each function credits its source."""

from pathlib import Path as _Path

import pandas as _pd

__all__ = ["earnings_brackets", "empl_uk", "exchange_rates", "income_limits", "nlswork", "pwt"]


def _read(name: str, *dates: str) -> _pd.DataFrame:
    return _pd.read_csv(_Path(__file__).parent / "bundled" / f"{name}.csv.gz", parse_dates=list(dates))


def nlswork() -> _pd.DataFrame:
    """Log wages of 4,711 young US women, 1968-88 (`year` is 68 to 88).

    National Longitudinal Survey of Young Women, US Bureau of Labor Statistics, by way of the
    R package sampleSelection.
    """
    return _read("nlswork")


def empl_uk() -> _pd.DataFrame:
    """Employment, wages, capital and output of 140 UK firms, 1976-84.

    Arellano and Bond (1991), by way of the R package plm.
    """
    return _read("empl_uk")


def income_limits() -> _pd.DataFrame:
    """Quantile limits of US family income, 1947-2012, in 2012 dollars; `share` is in per cent.

    US Census Bureau, table F-1, by way of the R package Ecdat (`incomeInequality`).
    """
    return _read("income_limits")


def exchange_rates() -> _pd.DataFrame:
    """Daily per-cent log returns of the pound, mark and yen against the dollar, 1980-87, not demeaned.

    Verbeek (2004), A Guide to Modern Econometrics, by way of the R package Ecdat (`Garch`).
    """
    return _read("exchange_rates", "date")


def earnings_brackets() -> _pd.DataFrame:
    """Counts of US college graduates in ten brackets of hourly earnings, by gender, 1992-2004.

    Cut from the Current Population Survey records in Stock and Watson (2007), by way of the
    R package AER (`CPSSW3`). Every second year is observed.
    """
    return _read("earnings_brackets")


def pwt() -> _pd.DataFrame:
    """Per-cent log growth of five labour-market series in 22 rich countries, 1951-2019.

    Derived from the Penn World Table (Feenstra, Inklaar and Timmer, 2015), by way of the R package
    stevedata (`pwt_sample`).
    """
    return _read("pwt")
