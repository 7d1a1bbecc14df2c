"""Bayesian models for wages and incomes: PyMC graphs with their own Gibbs samplers."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0.dev1"

# Names load on first use, so that importing the package does not import PyMC.
_PUBLIC = {
    "WagePanel": "models.wage",
    "SUR": "models.sur",
    "GroupedIncome": "models.grouped",
    "GB2": "models.grouped",
    "StochasticVolatility": "models.volatility",
    "DynamicFactor": "models.factor",
    "Prior": "models.prior",
    "Fit": "models.fit",
    "load": "models.loading",
    "fit_all": "models.batch",
    "compare": "diagnostics.comparison",
    "choose_factors": "diagnostics.factor_choice",
    "calibrate": "diagnostics.calibration",
    "report": "diagnostics.reporting",
    "export_table": "diagnostics.export",
    "read_table": "data.reading",
    "decile_growth": "data.deciles",
    "InputError": "errors",
    "DataWarning": "errors",
    "SamplerWarning": "errors",
    "ConvergenceWarning": "errors",
}
_MODULES = {"datasets": "data.datasets", "simulation": "models.wage.simulation"}
__all__ = [*_PUBLIC, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module("." + _MODULES[name], __name__)
    if name in _PUBLIC:
        return getattr(import_module("." + _PUBLIC[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
