"""Run the chains of one or many fits in short segments, with a progress bar and checkpoints."""

import queue
import re
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from panelbayes.errors import InputError, SamplerWarning, warn
from panelbayes.files import atomic
from panelbayes.inference.chains import Chain, Plan, Segment, doubled, section, with_other_steps
from panelbayes.inference.progress import progress_bar
from panelbayes.inference.workers import Workers

_CHECKPOINT_SECONDS = 10.0


@dataclass
class Job:
    """The chains of one fit and the draws they have made so far."""

    plan: Plan
    chains: list[Chain]
    label: str = "Sampling"
    checkpoint: Path | None = None
    identity: str = ""  # stored in the checkpoint, so that no other fit resumes from it
    segments: list[list[Segment]] = field(default_factory=list)
    # From waiting chains and what they recorded: how they go on, and whether those records are kept.
    judge: Callable[[list[Chain], list[Segment]], tuple[list[Chain], bool]] | None = None
    # From finished chains and their draws: whether they go on to twice their length.
    review: Callable[[list[Chain], list[Segment]], bool] | None = None
    unguarded: bool = False  # whether a write of the checkpoint has failed

    def __post_init__(self) -> None:
        self.segments = self.segments or [[] for _ in self.chains]

    def unfinished(self) -> list[int]:
        return [c for c, chain in enumerate(self.chains) if chain.done < self.plan.tune + self.plan.draws]

    @property
    def waits(self) -> bool:
        return all(chain.waits(self.plan) for chain in self.chains)

    def ready(self) -> list[int]:
        """The chains that can move. If all are waiting or all have finished, they are judged first."""
        if self.judge is not None and self.waits:
            chains, kept = self.judge(self.chains, self.results())
            self.chains, self.segments = chains, [own if kept else [] for own in self.segments]
        elif self.review is not None and not self.unfinished() and self.review(self.chains, self.results()):
            longer = [doubled(self.plan, *own) for own in zip(self.chains, self.results(), strict=True)]
            self.chains, self.segments = [chain for chain, _ in longer], [made for _, made in longer]
        return [c for c, chain in enumerate(self.chains) if chain.can_move(self.plan)]

    @property
    def description(self) -> str:
        if any(chain.trial > 0 for chain in self.chains):
            return f"{self.label} (testing how the chains mix)"
        sweeps, why = self.chains[0].sweeps, "R-hat was high, so " * (self.chains[0].doublings > 0)
        return f"{self.label} ({why}{sweeps} sweeps a draw)" if sweeps else self.label

    def take_over(self) -> None:
        """Adopt chains that another release began: see `with_other_steps`."""
        for c, old in enumerate(zip(self.chains, self.segments, strict=True)):
            self.chains[c], self.segments[c] = with_other_steps(self.plan, *old)

    def results(self) -> list[Segment]:
        return [Segment.join(segments) for segments in self.segments]

    def try_checkpoint(self) -> None:
        """A checkpoint that cannot be written must not cost the draws that it was to guard."""
        try:
            self.write_checkpoint()
        except InputError as error:
            if not self.unguarded:
                warn(f"{error} Sampling goes on, but that checkpoint is out of date.", SamplerWarning)
            self.unguarded = True

    def write_checkpoint(self) -> None:
        if self.checkpoint is None:
            return
        arrays: dict[str, Any] = {"identity": np.array(self.identity)}
        for c, (chain, result) in enumerate(zip(self.chains, self.results(), strict=True)):
            parts = {"chain": chain.to_arrays(), "draws": result.draws, "stats": result.stats}
            for kind, values in parts.items():
                arrays |= {f"{kind}{c}:{name}": x for name, x in values.items()}
        with atomic(self.checkpoint) as path, open(path, "wb") as file:
            np.savez(file, **arrays)


def read_checkpoint(path: Path) -> tuple[str, list[Chain], list[list[Segment]]]:
    """The identity, chains and draws that `Job.write_checkpoint` stored."""
    with np.load(path, allow_pickle=False) as arrays:
        count = sum(bool(re.fullmatch(r"chain\d+:position", key)) for key in arrays)
        chains = [Chain.from_arrays(section(arrays, f"chain{c}")) for c in range(count)]
        segments = [
            [Segment(*(section(arrays, f"{x}{c}") for x in ("draws", "stats")))] for c in range(count)
        ]
        return str(arrays["identity"]), chains, segments


def run(jobs: Sequence[Job], workers: Workers, progressbar: bool) -> Iterator[int]:
    """Advance all chains to their end, yielding each job's position as it finishes."""
    waiting = deque((j, c) for j, job in enumerate(jobs) for c in job.ready())
    yield from (j for j, job in enumerate(jobs) if not job.unfinished())
    if not waiting:
        return
    finished: queue.SimpleQueue[tuple[int, int, Any]] = queue.SimpleQueue()
    running, due = 0, time.monotonic() + _CHECKPOINT_SECONDS
    plans, samples = [job.plan for job in jobs], [job.chains[0] for job in jobs]
    count = sum(len(job.chains if job.review else job.unfinished()) for job in jobs if job.unfinished())
    with workers.open(plans, samples, count) as pool, progress_bar(progressbar) as progress:
        totals = [len(job.chains) * (job.plan.tune + job.plan.draws) for job in jobs]
        bars = [progress.add_task(job.label, total=n) for job, n in zip(jobs, totals, strict=True)]
        try:
            while waiting or running:
                while waiting and running < pool.size:
                    j, c = waiting.popleft()
                    future = pool.submit(j, jobs[j].chains[c])
                    future.add_done_callback(lambda done, j=j, c=c: finished.put((j, c, done)))
                    running += 1
                j, c, future = finished.get()
                running -= 1
                job, (chain, segment) = jobs[j], future.result()
                # One assignment, so that an interrupt cannot part a chain from its draws.
                job.chains[c], job.segments[c] = chain, [*job.segments[c], segment]
                if not job.unfinished():
                    job.try_checkpoint()  # before any review, which may be interrupted
                judged = job.waits or not job.unfinished()  # then all may go on, and else at most this one
                for again in (k for k in job.ready() if judged or k == c):
                    waiting.insert(sum(other <= j for other, _ in waiting), (j, again))
                done = sum(chain.done for chain in job.chains)
                progress.update(bars[j], completed=done, description=job.description, refresh=True)
                if not job.unfinished():
                    yield j
                if time.monotonic() > due:
                    started = time.monotonic()
                    _write_checkpoints(jobs)
                    due = time.monotonic() + max(_CHECKPOINT_SECONDS, 20 * (time.monotonic() - started))
        finally:
            _write_checkpoints(jobs)


def _write_checkpoints(jobs: Sequence[Job]) -> None:
    for job in jobs:
        if job.unfinished():
            job.try_checkpoint()
