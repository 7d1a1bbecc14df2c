"""The set-up check: compare each step's density with the graph's, and mend what differs."""

import contextlib
import math

import numpy as np

from panelbayes.errors import InputError, SamplerWarning, listing, warn
from panelbayes.inference.graph import Graph, State, support
from panelbayes.inference.priors import sum_log_prior
from panelbayes.inference.starts import NUMERICAL
from panelbayes.inference.steps import GenericNUTS, GibbsStep, Target

_PROBES = 3
_BACKUP_RATE = 0.25  # of the generic step, when corrected steps cover all of its variables
_START_TRIES = 60
_OWN_TRIES = 20  # after which every second try ignores the target's proposal


class Correction:
    """The graph's log density less a target's.

    With `target=None` only the terms known to differ are evaluated: additions and approximated priors.
    """

    def __init__(self, graph: Graph, target: Target | None) -> None:
        self.graph, self.target = graph, target
        self.names = [*graph.added, *graph.approximated]

    def __call__(self, state: State) -> float:
        if self.target is not None:
            return self.graph.log_density(state) - self.target.log_density(state)
        if not self.names:
            return 0.0
        used = sum(sum_log_prior(rows, np.ravel(state[n])) for n, rows in self.graph.approximated.items())
        return sum(self.graph.terms(state, self.names).values()) - used


def assemble(graph: Graph, target: Target, steps: list[GibbsStep]) -> list[GibbsStep]:
    """Steps that together leave the graph's density invariant and move all its continuous variables."""
    if not graph.free:
        raise InputError("Every variable is fixed, so there is nothing to sample.")
    rng = np.random.default_rng(0)
    probes = [starting_state(graph, target, rng) for _ in range(_PROBES)]
    known = Correction(graph, None)
    suspect = graph.disturbed
    checked: dict[int, set[str]] = {}
    kept, tied = [], graph.tied
    differing = set(tied)
    for step in (step for step in steps if step.usable):
        if id(step.target) not in checked:
            checked[id(step.target)] = _unexplained(graph, step.target, known, probes)
        surprises = checked[id(step.target)] & set(step.changes)
        wrong = surprises | (suspect & set(step.changes))
        differing |= wrong
        if wrong or tied:  # kernels take a tied variable for a constant
            step.correction = Correction(graph, step.target) if surprises or tied else known
        if step.reversible or step.correction is None:
            kept.append(step)
        else:
            differing |= set(step.alone_moves)

    covered = {name for step in kept for name in step.changes}
    continuous = [name for name in graph.free if graph.model[name].dtype.startswith("float")]
    generic = [name for name in continuous if name in differing or name not in covered]
    if generic:
        corrected = [step.name for step in kept if step.correction is not None]
        message = f"No Gibbs step matches the graph for {listing(generic, 8)}: NUTS is added for them"
        if corrected:
            message += f", and {listing(corrected, 8)} get a Metropolis correction"
        warn(message + ". The posterior is still the graph's, but sampling is slower.", SamplerWarning)
        kept.append(GenericNUTS(graph, target, generic, _BACKUP_RATE if set(generic) <= covered else 1.0))
    return kept


def starting_state(graph: Graph, target: Target, rng: np.random.Generator) -> State:
    """A dispersed state at which the graph's density is positive. If the target finds none, the priors do."""
    for attempt in range(_START_TRIES):
        proposed: State = {}
        if attempt < _OWN_TRIES or attempt % 2:
            with contextlib.suppress(*NUMERICAL), np.errstate(all="ignore"):
                proposed = target.start(rng)
        state = {**_jittered(graph, proposed, rng, 1 / (1 + attempt)), **proposed, **graph.fixed}
        for name in graph.free:
            centre = graph.initial_state[name]
            value = np.array(state[name], centre.dtype).reshape(centre.shape)
            lower, upper = support(graph.model[name])
            if not np.all((value > lower) & (value < upper)):
                edge = np.clip(value, lower, upper)
                inside = edge + (centre - edge) * rng.uniform(0.01, 0.1, centre.shape)
                value = np.where((value > lower) & (value < upper), value, inside)
            state[name] = value
        if attempt >= _PROBES:  # a constraint that the target knows nothing of: try the prior
            names = sorted(set().union(*(graph.parents(graph.model[name]) for name in graph.added)))
            state |= {name: x[0] for name, x in graph.draw(names, 1, rng).items()} if names else {}
        broken = [name for name, value in graph.terms(state).items() if not math.isfinite(value)]
        if not broken:
            return state
    raise InputError(
        f"No starting point has positive density: check {listing(broken)}, the priors and any fixed values."
    )


def _jittered(graph: Graph, given: State, rng: np.random.Generator, width: float) -> State:
    """The priors' support points, scattered on the transformed scale, for variables that are not `given`."""
    if set(graph.free) <= set(given):
        return {}
    point = graph.initial_point
    noise = {key: rng.uniform(-width, width, x.shape) for key, x in point.items() if x.dtype.kind == "f"}
    return graph.to_state(point | {key: np.asarray(point[key] + x / 2) for key, x in noise.items()})


def _unexplained(graph: Graph, target: Target, known: Correction, probes: list[State]) -> set[str]:
    """The variables along which graph and target differ by more than the known terms."""

    def gap(state: State) -> tuple[float, float]:
        density = target.log_density(state)
        return graph.log_density(state) - density - known(state), abs(density)

    def differs(state: State) -> bool:
        value, size = gap(state)
        return not abs(value - base) <= 1e-6 + 1e-10 * (size + base_size)

    base, base_size = gap(probes[0])
    if not any(differs(state) for state in probes[1:]):
        return set()
    found = {n for n in graph.free if any(differs({**probes[0], n: state[n]}) for state in probes[1:])}
    return found or set(graph.free)
