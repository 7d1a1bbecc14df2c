"""The default sampler: moves of the path, and of the parameters with the path, around a Gaussian fit.

    p(theta, u | data) ~ prior(theta) x evidence(theta) x N(u; 0, I) x exp(excess(theta, u))

theta is (groups, parameters); u and the path h = transport(theta, u) are (rows, states). Gaussian sites stand
in for the likelihood: the evidence is their integral, and the excess is the log likelihood less their log.
With several states, all this applies to a path that a shear has straightened.
Sites and shear are learnt in warm-up and then frozen; they affect only the speed.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference import priors
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.hamiltonian import FREEZE, acceptance
from panelbayes.inference.statespace import gaussian, observation, shear
from panelbayes.inference.statespace.frame import Frame, hamiltonian
from panelbayes.inference.statespace.gaussian import Sites, Transport
from panelbayes.inference.statespace.parameters import Walk, fill_law, walk
from panelbayes.inference.statespace.target import PathTarget
from panelbayes.inference.steps import GibbsStep, Memory, Stats

_REBUILDS = (0.03, 0.07, 0.12, 0.2, 0.3, 0.45, 0.6)  # when, in warm-up, the shear is moved to the recent mean
_CAREFUL, _CAREFUL_DIVISOR = 0.25, 3  # some path moves take shorter steps, which work far out in the tails
_PATH_ACCEPTANCE, _LEAST_LOG_STEP, _MOST_LOG_STEP = 0.8, -8.0, 0.7

_WALK_PER_PARAMETER = 5  # cheap random-walk steps in a sweep
_MAX_ROUNDS = 6  # exact corrections among which they are shared
_SHORT_ROUNDS, _SHORT_DIVISOR = 2, 10  # further rounds with less reach, again for the tails
_WALK_ACCEPTANCE, _MOST_LOG_SIZE = 0.25, 1.5  # of one cheap step
_CARRIED, _LEAST_LOG_REACH = 0.4, -4  # the acceptance of the exact correction, at which the reach aims


class Turn(NamedTuple):
    """What one update works on. Moves change `theta` and the straightened `path` in place."""

    theta: np.ndarray
    path: np.ndarray
    memory: Memory
    rng: np.random.Generator
    tuning: bool


class PathStep(GibbsStep):
    """A step that moves the path, and counts how often each cell moves after warm-up."""

    target: PathTarget

    def new_memory(self, state: State, tune: int) -> Memory:
        return {"moved": np.zeros(len(self.target.space.cells)), "sweeps": np.zeros(())}

    def transition(
        self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool
    ) -> Stats | None:
        before = state["x"]
        stats = super().transition(state, memory, rng, tuning)
        if not tuning:
            moved = np.abs(state["x"] - before) > 1e-11
            memory["moved"] += moved.reshape(len(memory["moved"]), -1).any(axis=1)
            memory["sweeps"] += 1
        return stats


class LaplacePath(PathStep):
    """Hamiltonian moves of each unit's path given the parameters."""

    statistics = {"path_acceptance": ()}

    def __init__(self, graph: Graph, target: PathTarget, parameters: tuple[str, ...] = ()) -> None:
        super().__init__(graph, target, [*parameters, "x0", "x"], holds=[*parameters, "x0"])

    def new_memory(self, state: State, tune: int) -> Memory:
        target = self.target
        mode = target.fit(target.law(target.space.theta(state)), 0.1)[0]
        sites = self._approximate(mode, np.full(len(mode), 0.02))
        tuning = {"log_step": np.full(len(target.space.units), -1.0)}
        tuning |= {"calls": np.zeros(()), "tune": np.array(tune)}
        return super().new_memory(state, tune) | sites | tuning

    def update(self, state: State, memory: Memory, rng: np.random.Generator, tuning: bool) -> Stats:
        target = self.target
        if tuning and memory["calls"] == 0:
            self._leave_a_remote_start(state, memory, rng)
        frame = self._frame(memory)
        theta, path = target.space.theta(state), frame.straightened(target.path(state))
        with np.errstate(all="ignore"):
            stats = self._move(state, Turn(theta, path, memory, rng, tuning))
            h = frame.bent(path)
            if tuning:
                memory["calls"] += 1
                calls, tune = int(memory["calls"]), int(memory["tune"])
                if calls < FREEZE * tune:
                    self._learn(theta, path, memory, 3 / (calls + 30))
                if frame.shear and any(calls == int(share * tune) for share in _REBUILDS):
                    memory.update(self._approximate(frame.bent(memory["centre"]), memory["spread"]))
        target.store(state, self.changes, theta, h)
        return stats

    def _move(self, state: State, turn: Turn) -> Stats:
        (theta, h, memory, rng, tuning), frame = turn, self._frame(turn.memory)
        law, total, units = self.target.law(theta), 0.0, self.target.space.units
        for n, rows in enumerate(units):
            size, careful = math.exp(memory["log_step"][n]), rng.random() < _CAREFUL
            step = size / _CAREFUL_DIVISOR if careful else size
            h[rows], chance = hamiltonian(frame.part(rows), law[rows], h[rows], step, rng)
            total += chance
            if tuning and not careful:
                log_step = math.log(size) + _gain(memory) * (chance - _PATH_ACCEPTANCE)
                memory["log_step"][n] = min(_MOST_LOG_STEP, max(_LEAST_LOG_STEP, log_step))
        return {"path_acceptance": total / len(units)}

    def _frame(self, memory: Memory) -> Frame:
        bending = shear.Shear(*(memory[name] for name in shear.Shear._fields)) if "terms" in memory else None
        sites = Sites(memory["shift"], memory["precision"])
        return Frame(self.target.data, self.target.space.rows, sites, bending)

    def _approximate(self, centre: np.ndarray, spread: np.ndarray) -> Memory:
        """Sites and shear at a path, about which each row has this variance along its ridge."""
        target = self.target
        derivatives = observation.derivatives(target.data, target.space.rows, centre)
        slope, precision = map(np.nan_to_num, derivatives[1:])
        found = {"centre": centre, "slope": slope, **gaussian.linearised(centre, slope, precision)._asdict()}
        if target.space.states > 1:
            span = np.clip(3 * np.sqrt(spread), 0.2, 1.5)
            found |= {"spread": spread, **shear.around(target.data, target.space, centre, span)._asdict()}
            if "x0" in target.fixed:
                found["terms"][target.space.first[:-1]] = 0.0
        return found

    def _learn(self, theta: np.ndarray, h: np.ndarray, memory: Memory, weight: float) -> None:
        """Sites with the likelihood's average gradient and information over recent draws."""
        frame = self._frame(memory)
        _, slope, information = observation.derivatives(frame.data, frame.rows, frame.bent(h))
        if frame.shear:
            jacobian = shear.jacobian(frame.shear, h)
            along = (frame.shear.inverse[:, 0] * (h - memory["centre"])).sum(axis=1)
            memory["spread"] += weight * (along**2 - memory["spread"])
            slope, information = (slope[:, None] @ jacobian)[:, 0], jacobian.mT @ information @ jacobian
        if math.isfinite(slope.sum() + information.sum()):
            for name, value in ("centre", h), ("slope", slope), ("precision", information):
                memory[name] += weight * (value - memory[name])
            sites = gaussian.linearised(memory["centre"], memory["slope"], memory["precision"])
            memory["shift"] = sites.shift

    def _leave_a_remote_start(self, state: State, memory: Memory, rng: np.random.Generator) -> None:
        """pm.sample starts at the prior's centre, where the sites say nothing of the likelihood."""
        target, start = self.target, self.target.start(rng)
        other = state | {name: start[name] for name in self.changes}
        if target.log_density(other) - target.log_density(state) > 5 * state["x"].size:
            state.update(other)
            memory.update(self.new_memory(state, int(memory["tune"])))


class JointParametersAndPath(LaplacePath):
    """`LaplacePath`, and a move of all parameters that carries the path along with u held.

    The parameters take many cheap steps under the sites; the change in the excess then decides on them.
    """

    statistics = {"path_acceptance": (), "joint_acceptance": ()}

    def __init__(self, graph: Graph, target: PathTarget) -> None:
        super().__init__(graph, target, tuple(target.space.slots))

    def new_memory(self, state: State, tune: int) -> Memory:
        target = self.target
        theta, x, tables = target.space.theta(state), target.space.path(state), target.priors(state)
        spans = enumerate(target.space.spans)
        covariance = np.array([self._covariance(g, theta[g], x[rows], tables[g]) for g, rows in spans])
        own = {"mean": self._unbounded(theta), "covariance": covariance}
        own["root"] = _roots(covariance, target.free)
        own["log_size"] = np.full(len(theta), math.log(2.4 / math.sqrt(max(1, target.free.sum()))))
        return super().new_memory(state, tune) | own | {"log_reach": np.ones(len(theta))}

    def _move(self, state: State, turn: Turn) -> Stats:
        path_first, stats, chances = turn.rng.random() < 0.5, dict[str, float](), [math.nan]
        if path_first:
            stats |= super()._move(state, turn)
        if self.target.free.any():
            chances = [self._carry(g, table, turn) for g, table in enumerate(self.target.priors(state))]
        if not path_first:
            stats |= super()._move(state, turn)
        return stats | {"joint_acceptance": sum(chances) / len(chances)}

    def _carry(self, g: int, table: np.ndarray, turn: Turn) -> float:
        """Move group g's parameters with u held, by delayed acceptance (Christen and Fox, 2005)."""
        (theta, h, memory, rng, tuning), target = turn, self.target
        group, span = target.groups[g], target.space.spans[g]
        frame, law = self._frame(memory).part(span), np.empty((span.stop - span.start, 3, h.shape[1]))

        def transport(values: np.ndarray) -> Transport:
            fill_law(group, values, law)
            return gaussian.transport(law, frame.sites)

        # The reach is the number of cheap steps before a correction; below one it shortens the step.
        reach = math.exp(memory["log_reach"][g])
        steps = math.ceil(reach)
        rounds = min(_MAX_ROUNDS, max(1, round(self._budget / steps)))
        root = memory["root"][g] * math.exp(memory["log_size"][g]) * math.sqrt(min(1.0, reach))
        u, excess = gaussian.whiten(*transport(theta[g]), h[span]), frame.excess(law, h[span])
        walked, chances = 0.0, []  # the acceptance of the cheap steps, and of each correction
        for short in rng.permutation(rounds + _SHORT_ROUNDS) >= rounds:
            # 1. Walk on prior x evidence, which costs no likelihood.
            plan = Walk(table, target.logged, root, math.ceil(steps / _SHORT_DIVISOR) if short else steps)
            proposal, rate = walk(rng, group, theta[g], plan, frame.sites, (0,) * h.shape[1])
            walked += 0 if short else rate / rounds
            if rate > 0:
                # 2. Carry the path along. 3. Accept on the change in the excess, all that the walk left out.
                moved = gaussian.colour(*transport(proposal), u)
                found = frame.excess(law, moved)
                chance = acceptance(found - excess)
                chances += [] if short else [chance]
                if rng.random() < chance:
                    theta[g], h[span], excess = proposal, moved, found
        carried = sum(chances) / len(chances) if chances else _CARRIED
        if tuning:
            self._tune_walk(g, memory, walked, carried)
        return carried if chances else 0.0

    @property
    def _budget(self) -> int:
        return _WALK_PER_PARAMETER * int(self.target.free.sum())

    def _tune_walk(self, g: int, memory: Memory, walked: float, carried: float) -> None:
        """The size of a cheap step follows its own acceptance, and the reach that of the corrections."""
        gain, reach = _gain(memory), math.exp(memory["log_reach"][g])
        if reach >= 1 or walked < _WALK_ACCEPTANCE:
            log_size = memory["log_size"][g] + gain * (walked - _WALK_ACCEPTANCE)
            memory["log_size"][g] = min(_MOST_LOG_SIZE, log_size)
        log_reach = math.log(reach) + 2 * gain * (carried - _CARRIED)
        memory["log_reach"][g] = min(math.log(self._budget), max(_LEAST_LOG_REACH, log_reach))

    def _learn(self, theta: np.ndarray, h: np.ndarray, memory: Memory, weight: float) -> None:
        super()._learn(theta, h, memory, weight)
        error = self._unbounded(theta) - memory["mean"]
        memory["mean"] += weight * error
        memory["covariance"] += weight * (error[:, :, None] * error[:, None, :] - memory["covariance"])
        if memory["calls"] % 5 == 0:
            memory["root"] = _roots(memory["covariance"], self.target.free)

    def _unbounded(self, theta: np.ndarray) -> np.ndarray:
        return np.log(theta, out=theta.copy(), where=self.target.logged)

    def _covariance(self, g: int, theta: np.ndarray, x: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Roughly that of theta given the path, as a first shape for the random walk."""
        target, group = self.target, self.target.groups[g]
        cells, count = np.delete(np.arange(len(x)), group.first[:-1]), len(group.moving)
        normal = np.where(table[:, priors.FAMILY] == priors.NORMAL, table[:, priors.B], 0.0)
        information = np.diag(np.where(target.logged, min(len(cells), 100.0), normal + 1e-6))
        for v, i in enumerate(group.moving):
            slots = np.flatnonzero(target.state_of == v)
            design = np.column_stack([x[cells - 1, i], group.z[cells][:, group.owner == v]])
            design = design / theta[count + v]
            information[np.ix_(slots, slots)] += design.T @ design
            information[v, v] += 10.0
        return np.linalg.inv(information)


def _gain(memory: Memory) -> float:
    return 1 / math.sqrt(1 + float(memory["calls"]) / 3)


def _roots(covariance: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Cholesky factors over the free entries. The ridge guards against a short history."""
    block = covariance[:, free][:, :, free] * (1 + 1e-7 * np.eye(free.sum()))
    roots = np.zeros_like(covariance)
    roots[np.ix_(np.arange(len(roots)), free, free)] = np.linalg.cholesky(block)
    return roots
