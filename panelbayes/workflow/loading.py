"""Open a saved fit."""

import os
import warnings
from importlib import import_module
from typing import Any

from panelbayes.core import storage
from panelbayes.core.model import Model
from panelbayes.data import earlier
from panelbayes.errors import DataWarning, InputError, choice, warn

_LOST_COLUMN = " Release 0.1.0 did not save a column that followed a line break in a formula."
MODELS = {
    "WagePanel": "wage",
    "SUR": "sur",
    "GroupedIncome": "grouped",
    "StochasticVolatility": "volatility",
    "DynamicFactor": "factor",
}


def model_class(name: str) -> type[Any]:
    """One of the library's models, or a subclass of `Model` that this program has defined."""
    if name in MODELS:
        return getattr(import_module(f"panelbayes.models.{MODELS[name]}"), name)
    found: dict[str, Any] = {}
    pending: list[Any] = [Model]
    while pending:
        children = pending.pop().__subclasses__()
        found |= {child.__name__: child for child in children}
        pending += children
    return found[choice("model", name, MODELS | found)]


def load(path: str | os.PathLike[str]) -> Any:
    """Open what `fit.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : path
        The NetCDF file.

    Returns
    -------
    Fit
        Of the model's own kind, with the model and its data.

    Examples
    --------
    >>> pb.SUR(["log(emp) ~ log(wage)"], pb.datasets.empl_uk(), unit="firm").fit().save("fit.nc")
    >>> effects = pb.load("fit.nc").unit_effects()
    """
    header, data, trace = storage.read(path)
    with warnings.catch_warnings(), earlier.reading(header["earlier_rules"]):
        warnings.simplefilter("ignore", DataWarning)  # they are in fit.notes
        try:
            model = model_class(header["model"])(data=data, **header["options"])
        except InputError as error:
            lost = trace.record["versions"]["panelbayes"] == "0.1.0" and "Unknown column" in str(error)
            cause = _LOST_COLUMN if lost else ""
            raise InputError(
                f"The model in {path} cannot be built: {error}{cause} xarray.open_datatree reads its draws."
            ) from None
    model.definition.restore(header["priors"])
    for note in model.definition.outdated():
        warn(f"{path}: {note}", DataWarning)
    return model.fit_class(model, **vars(trace))
