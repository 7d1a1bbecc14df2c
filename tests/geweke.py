"""Geweke's joint-distribution test, run on the production steps.

Each replicate starts from an exact draw of the prior, then alternates new data with one sweep. If the steps
are right, every state is still a draw from the joint law, so any function of state and data has the same mean
at the start as later. The replicates are independent, which makes the z-scores exact whatever the mixing.
"""

import numpy as np
import pandas as pd

from tests import trials

LIMIT = 4.5
CAUGHT = 8.0  # a planted error must pass the limit by far more than chance can take back
_LOOK_EVERY, _PLAIN = 75, 10.0  # replicates between looks at the scores; one past this ends the run


def z_scores(steps, prior_draws, redraw, features, *, sweeps=10, tune=0, seed=0):
    """z-scores of the drift in the mean and in the variance of each feature.

    prior_draws: name -> array with a leading axis of replicates, as from `graph.draw`.
    redraw(state, rng): put new data where the steps read them; it may replace latents in `state` too.
    features(state): name -> number or array; it may read the data.
    tune: sweeps of adaptation on a spare replicate, after which the steps' memory is frozen.
    """
    rng = trials.rng(seed)
    fixed = steps[0].graph.fixed
    count = len(next(iter(prior_draws.values())))
    states = [{**fixed, **{name: np.array(x[r]) for name, x in prior_draws.items()}} for r in range(count)]

    def sweep(state, memories, tuning):
        for step, memory in zip(steps, memories, strict=True):
            step.transition(state, memory, rng, tuning)

    def measure(state):
        found = {name: np.ravel(value) for name, value in features(state).items()}
        return np.concatenate(list(found.values())), found

    spare = states.pop()
    redraw(spare, rng)
    tuned = [step.new_memory(spare, tune) for step in steps]
    for _ in range(tune):
        sweep(spare, tuned, True)
        redraw(spare, rng)

    def own(key, x):  # a momentum that a step carries along is part of the state, and must follow its law
        return rng.standard_normal(x.shape) if key.endswith("momentum") else np.array(x)

    first, later = [], []
    for done, state in enumerate(states, start=1):
        memories = [{key: own(key, x) for key, x in memory.items()} for memory in tuned]
        redraw(state, rng)
        values, layout = measure(state)
        first.append(values)
        later.append([])
        for turn in range(sweeps):
            sweep(state, memories, False)
            if turn >= sweeps // 2:
                later[-1].append(measure(state)[0])
            redraw(state, rng)
        if done % _LOOK_EVERY == 0 and _PLAIN < _scores(first, later, layout).abs().max() < np.inf:
            break
    return _scores(first, later, layout)


def _scores(first, later, layout):
    first, later = np.array(first), np.array(later)
    names = [f"{name}[{i}]" for name, values in layout.items() for i in range(len(values))]
    centre = np.concatenate([first, later[:, -1]]).mean(axis=0)
    scores = {}
    for moment, power in ("mean", 1), ("variance", 2):
        drift = ((later - centre) ** power).mean(axis=1) - (first - centre) ** power
        error = drift.std(axis=0, ddof=1) / np.sqrt(len(drift))
        z = drift.mean(axis=0) / np.maximum(error, 1e-12)
        scores |= {f"{moment} of {name}": value for name, value in zip(names, z, strict=True)}
    return pd.Series(scores).fillna(np.inf)


def assert_passes(scores):
    assert scores.abs().max() < LIMIT, scores[scores.abs() > 3].to_string()


def assert_fails(scores):
    """An error that only gives NaN shows nothing of the test's power."""
    assert np.isfinite(scores).all(), (
        f"the planted error gives no number: {scores[~np.isfinite(scores)].index}"
    )
    assert scores.abs().max() > CAUGHT, f"the planted error shows too faintly: z is {scores.abs().max():.1f}"
