"""What steps need to know of a PyMC model: its variables, priors and density, on the natural scale.

Everything here runs uncompiled, so that setting up a sampler costs no compilation.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import replace_vars_in_graphs
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort

from panelbayes.inference import priors
from panelbayes.inference.distributions import default_transform

type State = dict[str, np.ndarray]
type Draws = dict[str, np.ndarray]  # one leading axis, over draws

UNCOMPILED = Mode(linker="py", optimizer=None)
_BOUNDS = {"log": (0.0, np.inf), "logodds": (0.0, 1.0), "simplex": (0.0, 1.0)}
_LIGHT = Mode(linker="py", optimizer="minimum_compile")


def each(draws: Draws) -> Iterator[State]:
    """The draws one at a time."""
    for s in range(len(next(iter(draws.values())))):
        yield {name: np.asarray(values[s]) for name, values in draws.items()}


def evaluate(expression: Any) -> np.ndarray:
    """The value of an expression without inputs."""
    return np.asarray(pt.as_tensor(expression).eval(mode=UNCOMPILED))


def support(rv: Any) -> tuple[Any, Any]:
    """The bounds of a random variable, as far as they are constant, read from its default transform."""
    transform = default_transform(rv)
    name = getattr(transform, "name", "")
    if name == "interval":
        found = zip(transform.args_fn(*rv.owner.inputs), (-np.inf, np.inf), strict=True)
        lower, upper = (far if b is None or _is_random(b) else evaluate(b) for b, far in found)
        return lower, upper
    return _BOUNDS.get(name, (-np.inf, np.inf))


def _is_random(expression: Any) -> bool:
    return any("Random" in type(v.type).__name__ for v in ancestors([pt.as_tensor(expression)]))


def _recognised(node: Any) -> tuple[Any, ...] | None:
    """(family, A, B, C) of a random variable with constant parameters, if a prior table can hold it."""
    if isinstance(node.op, TruncatedRV):  # the table's bounds must be constant, and within the law's own
        base, bounds = node.op.base_rv_op.make_node(*node.inputs[:-2]), node.inputs[-2:]
        if (
            (entries := _recognised(base)) is None
            or entries[0] == priors.BETA
            or any(map(_is_random, bounds))
        ):
            return None
        (low, high), (lower, upper) = support(base.default_output()), map(evaluate, bounds)
        return entries if np.all(lower >= low) and np.all(upper <= high) else None
    read = priors.RECOGNISED.get(getattr(node.op, "name", ""))
    if read is None or any(map(_is_random, parameters := node.op.dist_params(node))):
        return None
    return read(*(evaluate(p).astype(float) for p in parameters))


def _content(source: Any) -> Any:
    """The value of a constant or of data, or the name of a placeholder. A generator's state is no content."""
    value = source.get_value() if hasattr(source, "get_value") else getattr(source, "data", source.name)
    return np.asarray(value) if isinstance(value, np.ndarray | np.generic | str) else None


def _contents(outputs: Sequence[Any]) -> Iterator[Any]:
    numbers: dict[Any, int] = {}
    for node in toposort(outputs):
        for source in (v for v in node.inputs if v not in numbers):
            numbers[source] = len(numbers)
            yield _content(source)
        yield re.sub(r"0x[0-9a-f]+", "", str(node.op)), [numbers[v] for v in node.inputs]
        inner = getattr(node.op, "core_op", node.op)
        yield from _contents(inner.fgraph.outputs) if hasattr(inner, "fgraph") else ()
        numbers |= {v: len(numbers) + k for k, v in enumerate(node.outputs)}


class Graph:
    """A view of `model`. `own` names the variables and terms that the library put there.

    A state maps variable names to arrays on their natural scale, fixed variables included.
    """

    def __init__(self, model: pm.Model, own: Iterable[str] = (), fixable: Iterable[str] = ()) -> None:
        self.model = model
        self.own = set(own)
        self.free = [rv.name for rv in model.free_RVs]
        self.approximated: dict[str, np.ndarray] = {}  # tables handed out that are not the graph's prior
        self._cache: dict[Any, Any] = {}
        self.fixed = {name: self._value(name) for name in fixable if name not in self.free}

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps({**self.__dict__, "_cache": {}})

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def is_free(self, name: str) -> bool:
        return name in self.free

    @cached_property
    def initial_point(self) -> dict[str, np.ndarray]:
        with pytensor.config.change_flags(mode=_LIGHT), np.errstate(all="ignore"):
            return self.model.initial_point(random_seed=0)

    @cached_property
    def initial_state(self) -> State:
        """Every free variable at its prior's support point."""
        return self._natural(self.initial_point)

    def prior(self, name: str, family: int | None = None, *, bounded: bool = False) -> np.ndarray:
        """The prior table of a variable (see `priors`), with no rows if the variable is fixed.

        Without `family` the table may be of any family, and the step must respect its bounds.
        With one, it is of that family, and has bounds of its own only if the step is `bounded`.
        A prior that fits no such table gives the nearest one, and the steps that change the
        variable are corrected.
        """
        if name not in self.free:
            return np.empty((0, 6))
        rv, shape = self.model[name], self.initial_state[name].shape
        bounds, entries = support(rv), _recognised(rv.owner)
        exact = entries is not None and family in (None, entries[0])
        positive = bool(np.all(np.asarray(bounds[0]) >= 0))
        if not exact:
            fallback = priors.LOGNORMAL if positive and np.all(np.isinf(bounds[1])) else priors.NORMAL
            entries = priors.nearest(fallback if family is None else family, self._quantiles(name))
        if family is not None and not bounded:
            whole = (-np.inf if family in (priors.NORMAL, priors.STUDENT) else 0.0, np.inf)
            exact = exact and all(np.all(b == w) for b, w in zip(bounds, whole, strict=True))
            bounds = whole
        assert entries is not None
        rows = priors.table(shape, *entries, *bounds)
        if not exact:
            self.approximated[name] = rows
        return rows

    def parents(self, variable: Any) -> set[str]:
        """The free variables on which a variable or a term depends directly."""
        stops = [rv for rv in self.model.basic_RVs if rv.owner is not variable.owner]
        free = set(self.model.free_RVs) - {variable}
        return {v.name for v in ancestors([variable], blockers=stops) if v in free}

    @property
    def added(self) -> list[str]:
        """Random variables and potentials that the user added."""
        return [v.name for v in self.model.basic_RVs + self.model.potentials if v.name not in self.own]

    @property
    def disturbed(self) -> set[str]:
        """The free variables whose conditional law a step's kernels are known to miss."""
        return set(self.approximated).union(*(self.parents(self.model[name]) for name in self.added))

    @property
    def tied(self) -> set[str]:
        """The free variables on which a variable that is not sampled has been made to depend."""
        replaced = {self.model[name] for name in self.fixed} - set(self.model.observed_RVs)
        return set().union(*map(self.parents, replaced))

    def terms(self, state: State, names: Sequence[str] | None = None) -> dict[str, float]:
        """The log density of each named variable or potential; of all by default."""
        chosen = tuple(self._terms[1] if names is None else names)
        function = self._function(("terms", chosen), lambda: [self._terms[1][name] for name in chosen])
        try:
            return dict(zip(chosen, map(float, function(state)), strict=True))
        except (ParameterValueError, np.linalg.LinAlgError):
            return dict.fromkeys(chosen, -np.inf)

    def contents(self, names: Iterable[str] | None = None) -> Iterator[Any]:
        """Every operation, number and connection in the named terms; in all by default."""
        terms = self._terms[1]
        return _contents([terms[name] for name in sorted(terms if names is None else names)])

    def log_density(self, state: State) -> float:
        """The joint log density, without the Jacobians of any transform."""
        return sum(self.terms(state).values())

    def to_state(self, point: Mapping[str, np.ndarray]) -> State:
        return {**self.fixed, **self._natural(point)}

    def to_point(self, state: State) -> dict[str, np.ndarray]:
        """Transformed values under the value variables' names, in the model's order."""

        def build() -> list[Any]:
            pairs = [(rv, self.model.rvs_to_transforms[rv]) for rv in self.model.free_RVs]
            return self._on_state([rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in pairs])

        values = self._function("point", build)(state)
        return {v.name: np.asarray(x, v.dtype) for v, x in zip(self.model.value_vars, values, strict=True)}

    def observed(self) -> dict[str, np.ndarray]:
        return {rv.name: evaluate(self.model.rvs_to_values[rv]) for rv in self.model.observed_RVs}

    def derived(self, draws: Mapping[str, np.ndarray], skip: Iterable[str] = ()) -> dict[str, np.ndarray]:
        """The deterministics that `draws` (one leading axis) determine, for every draw."""
        found = [v for v in self.model.deterministics if v.name not in skip and v.name not in draws]
        found = [v for v in found if self.parents(v) <= set(draws) and not self._needs_data(v)]
        batched = {name: pt.as_tensor(values) for name, values in draws.items() if name in self.free}
        if not found or not batched:
            return {}
        # A deterministic is a named view, and that view would be taken a draw at a time.
        expressions = [
            x.owner.inputs[0] if x.owner and isinstance(x.owner.op, ViewOp) else x
            for x in self._on_state(found)
        ]
        outputs = vectorize_graph(expressions, {self._terms[0][name]: x for name, x in batched.items()})
        with np.errstate(all="ignore"):
            values = pytensor.function([], outputs, mode=UNCOMPILED)()
        count = len(next(iter(draws.values())))
        return {
            v.name: np.broadcast_to(x, (count, *x.shape[x.ndim - v.ndim :])).copy()
            for v, x in zip(found, values, strict=True)
        }

    def draw(self, names: Sequence[str], count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draws from the prior, with one leading axis."""
        with np.errstate(all="ignore"):
            values = pm.draw([self.model[name] for name in names], count, random_seed=rng, mode=_LIGHT)
        return {name: np.asarray(x if count > 1 else [x]) for name, x in zip(names, values, strict=True)}

    @cached_property
    def _terms(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Placeholders for the free variables, and each term of the density as a function of them."""
        model = self.model
        inputs = {rv.name: rv.type(name=rv.name) for rv in model.free_RVs}
        values = {rv: inputs.get(rv.name, model.rvs_to_values[rv]) for rv in model.basic_RVs}
        densities = conditional_logp(values, warn_rvs=False)
        terms = {rv.name: densities[value].sum() for rv, value in values.items()}
        potentials = replace_vars_in_graphs(model.potentials, values) if model.potentials else []
        return inputs, terms | {v.name: x.sum() for v, x in zip(model.potentials, potentials, strict=True)}

    def _on_state(self, expressions: list[Any]) -> list[Any]:
        model = self.model
        values = {rv: self._terms[0].get(rv.name, model.rvs_to_values[rv]) for rv in model.basic_RVs}
        return replace_vars_in_graphs(expressions, values)

    def _function(self, key: Any, build: Callable[[], list[Any]]) -> Callable[[State], list[np.ndarray]]:
        if key not in self._cache:
            inputs = list(self._terms[0].values())
            self._cache[key] = pytensor.function(inputs, build(), mode=UNCOMPILED, on_unused_input="ignore")

        def call(state: State) -> list[np.ndarray]:
            with np.errstate(all="ignore"):
                return self._cache[key](*(np.asarray(state[name]) for name in self.free))

        return call

    def _natural(self, point: Mapping[str, np.ndarray]) -> State:
        model = self.model
        if "state" not in self._cache:
            outputs = model.replace_rvs_by_values(model.free_RVs)
            self._cache["state"] = pytensor.function(
                model.value_vars, outputs, mode=UNCOMPILED, on_unused_input="ignore"
            )
        values = self._cache["state"](*(point[v.name] for v in model.value_vars))
        return {name: np.array(x) for name, x in zip(self.free, values, strict=True)}

    def _needs_data(self, variable: Any) -> bool:
        observed = set(self.model.observed_RVs)
        return any(v in observed and v.name in self.own and v.ndim for v in ancestors([variable]))

    def _value(self, name: str) -> np.ndarray:
        """A variable that is not sampled. One that is `tied` to others is taken at the initial state."""
        if not _is_random(self.model[name]):
            return evaluate(self.model[name]).astype(float)
        expression = self._on_state([self.model[name]])
        return np.array(self._function(("value", name), lambda: expression)(self.initial_state)[0], float)

    def _quantiles(self, name: str) -> np.ndarray:
        try:
            draws = self.draw([name], 400, np.random.default_rng(0))[name]
        except NotImplementedError:  # an improper prior: anything wide will do
            return np.multiply.outer([1e-6, 1.0, 1e6], np.ones(self.initial_state[name].shape))
        return np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
