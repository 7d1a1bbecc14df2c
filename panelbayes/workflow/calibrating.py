"""The replications of a calibration: data from the prior, each fitted in turn."""

import warnings
from collections.abc import Sequence
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.core.model import Model, fit_each
from panelbayes.diagnostics.calibration import Calibration, rank
from panelbayes.errors import ConvergenceWarning, DataWarning, InputError, choice
from panelbayes.inference.chains import generator
from panelbayes.inference.graph import each
from panelbayes.inference.progress import progress_bar
from panelbayes.sizes import size

_BATCH = 8  # replications set up at once


def calibrate(
    model: Model,
    replications: int = 200,
    *,
    draws: int = 200,
    var_names: Sequence[str] | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Calibration:
    """Simulation-based calibration: draw from the prior, simulate the model's design, refit, rank the truth.

    Parameters
    ----------
    model : Model
        Its priors must be proper, and tight enough that their data are usable.
    replications : int, default 200
        At least 10.
    draws : int, default 200
        In each replication's one chain. Long autocorrelation looks like overconfidence, so raise it before
        blaming the sampler.
    var_names : list of str, optional
        What to rank. By default the identified parameters.
    random_seed : int, optional
        Of the random numbers.
    progressbar : bool, default True
        Show progress.
    **options
        Those of `fit`.

    Returns
    -------
    Calibration
        With `ranks` of shape (replications, quantities).

    Examples
    --------
    >>> model = pb.StochasticVolatility("pound", pb.datasets.exchange_rates()[:30], stationary=True)
    >>> pb.calibrate(model, 10).ranks.shape
    (10, 3)
    """
    if not isinstance(model, Model):
        raise InputError(f"calibrate takes a model, not a {type(model).__name__}.")
    rng, graph = generator(random_seed), model.definition.view()
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the model gave the same one
        frozen = model.variant(priors=model.definition.options["priors"] | model.priors)  # whatever the data
    free = [name for name in graph.free if name not in model.definition.latent]
    try:
        truth = graph.draw(free, size("replications", replications, 10), rng)
    except NotImplementedError:
        raise InputError("Calibration draws from the priors, so none may be improper (Flat).") from None
    truth |= graph.derived(truth, skip=model.definition.latent)
    wanted = [choice("variable", name, truth) for name in var_names or ()] or model.definition.reported
    names = [name for name in wanted if name in truth]
    rows = []
    with warnings.catch_warnings(), progress_bar(progressbar) as progress:
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DataWarning)
        bar = progress.add_task("Calibrating", total=replications)
        for batch in batched(enumerate(each(truth)), _BATCH):
            models = {r: _simulated(frozen, graph.fixed | values, rng) for r, values in batch}
            seeds = {r: int(rng.integers(2**31)) for r in models}
            own = {"draws": draws, "random_seed": seeds, "progressbar": False}
            fits = dict(fit_each(models, {"chains": 1} | options | own))
            rows += [rank(fits[r].idata["posterior"].to_dataset()[names], values, rng) for r, values in batch]
            progress.update(bar, completed=len(rows), refresh=True)
    return Calibration(pd.DataFrame(rows).dropna(axis=1, how="all"))


def _simulated(model: Model, values: dict[str, np.ndarray], rng: np.random.Generator) -> Model:
    try:
        with np.errstate(all="ignore"):
            return model.variant(**model.definition.arguments_for(model.definition.replicate(values, rng)))
    except InputError as error:
        raise InputError(
            f"A draw from the prior gave data that cannot be fitted ({error}) Use tighter priors."
        ) from error
