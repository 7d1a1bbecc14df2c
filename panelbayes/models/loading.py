"""Open a saved fit."""

import os
import warnings
from importlib import import_module
from typing import Any

from panelbayes.errors import DataWarning, InputError, choice
from panelbayes.models import prior, storage
from panelbayes.models.base import Model
from panelbayes.models.sampling import Settings

MODELS = {
    "WagePanel": "wage",
    "SUR": "sur",
    "GroupedIncome": "grouped",
    "StochasticVolatility": "volatility",
    "DynamicFactor": "factor",
}


def model_class(name: str) -> type[Model]:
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
    """Read what `fit.save(path)` wrote: the draws, and the model with its data."""
    header, data, idata, chains = storage.read(path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they are in fit.notes
        try:
            model = model_class(header["model"])(data=data, **header["options"])
        except InputError as error:
            lost = header["record"]["versions"]["panelbayes"] == "0.1.0" and "Unknown column" in str(error)
            cause = " Release 0.1.0 did not save a column that followed a line break in a formula." * lost
            raise InputError(
                f"The model in {path} cannot be built: {error}{cause} xarray.open_datatree reads its draws."
            ) from None
    # The priors that were used, whatever the defaults are now.
    model.priors |= {name: prior.as_setting(value, name) for name, value in header["priors"].items()}
    model._graph = None
    return model._fit_class(model, idata, Settings(**header["settings"]), header["record"], chains)
