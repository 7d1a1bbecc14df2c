"""Real example data, extracted from the Rdatasets collection. Each function credits its source."""

from pathlib import Path

import pandas as pd

__all__ = ["earnings_brackets", "empl_uk", "exchange_rates", "income_limits", "nlswork", "pwt"]


def _read(name: str, *dates: str) -> pd.DataFrame:
    return pd.read_csv(Path(__file__).parent / "bundled" / f"{name}.csv.gz", parse_dates=list(dates))


def nlswork() -> pd.DataFrame:
    """Log wages of 4,711 young US women, 1968-88 (`year` is 68 to 88).

    National Longitudinal Survey of Young Women, US Bureau of Labor Statistics, by way of the
    R package sampleSelection.

    Returns
    -------
    DataFrame
        With the columns idcode, year, ln_wage, grade, ttl_exp, black, south, age, collgrad, hours.

    Examples
    --------
    >>> pb.datasets.nlswork().shape
    (28534, 10)
    """
    return _read("nlswork")


def empl_uk() -> pd.DataFrame:
    """Employment, wages, capital and output of 140 UK firms, 1976-84.

    Arellano and Bond (1991), by way of the R package plm.

    Returns
    -------
    DataFrame
        With the columns firm, year, sector, emp, wage, capital, output.

    Examples
    --------
    >>> pb.datasets.empl_uk().shape
    (1031, 7)
    """
    return _read("empl_uk")


def income_limits() -> pd.DataFrame:
    """Quantile limits of US family income, 1947-2012, in 2012 dollars; `share` is in per cent.

    US Census Bureau, table F-1, by way of the R package Ecdat (`incomeInequality`).

    Returns
    -------
    DataFrame
        With the columns year, share, upper, median, gdp_per_head.

    Examples
    --------
    >>> pb.datasets.income_limits().shape
    (396, 5)
    """
    return _read("income_limits")


def exchange_rates() -> pd.DataFrame:
    """Daily per-cent log returns of the pound, mark and yen against the dollar, 1980-87, not demeaned.

    Verbeek (2004), A Guide to Modern Econometrics, by way of the R package Ecdat (`Garch`).

    Returns
    -------
    DataFrame
        With the columns date, monday, pound, mark, yen.

    Examples
    --------
    >>> pb.datasets.exchange_rates().shape
    (1866, 5)
    """
    return _read("exchange_rates", "date")


def earnings_brackets() -> pd.DataFrame:
    """Counts of US college graduates in ten brackets of hourly earnings, by gender, 1992-2004.

    Cut from the Current Population Survey records in Stock and Watson (2007), by way of the
    R package AER (`CPSSW3`). Every second year is observed.

    Returns
    -------
    DataFrame
        With the columns gender, year, upper, count.

    Examples
    --------
    >>> pb.datasets.earnings_brackets().shape
    (140, 4)
    """
    return _read("earnings_brackets")


def pwt() -> pd.DataFrame:
    """Per-cent log growth of five labour-market series in 22 rich countries, 1951-2019.

    Derived from the Penn World Table (Feenstra, Inklaar and Timmer, 2015), by way of the R package
    stevedata (`pwt_sample`).

    Returns
    -------
    DataFrame
        With the columns country, year, series, growth.

    Examples
    --------
    >>> pb.datasets.pwt().shape
    (7590, 4)
    """
    return _read("pwt")
