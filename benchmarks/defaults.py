"""Do default fits of real data converge, and how long do they take?

    python -m benchmarks.defaults [PATTERN ...] [--seeds 1 2 3] [--tables FOLDER]

A pattern is a regular expression for the cases' names. With a folder, the cases are those of its tables.
"""

import argparse
import re
import time
import warnings

from benchmarks.cases import CASES, published
from benchmarks.harness import cpu_seconds, scaled


def run(name, build, seed):
    """Print one line, and return whether the fit passed."""
    start, before = time.perf_counter(), cpu_seconds()
    fit = build().fit(scaled(1000), random_seed=seed, progressbar=False)
    seconds, cpu, table = time.perf_counter() - start, cpu_seconds() - before, fit.summary()
    problems = [finding.topic for finding in fit.diagnose().findings if finding.level == "problem"]
    chosen = fit.run.record["warm_up"] if hasattr(fit, "run") else None  # release 0.1.0 chose nothing
    work = chosen and f"{chosen['sweeps']} of {chosen['most']} sweeps{', tempered' * chosen['tempering']}, "
    if chosen and chosen.get("doublings"):
        work += f"{2 ** chosen['doublings']} times the length, "
    print(
        f"{name}, seed {seed}: {seconds:.0f} s, {cpu:.0f} CPU s, {work or ''}"
        f"R-hat {table['r_hat'].max():.3f}, ESS {table['ess_bulk'].min():.0f} ({table['ess_bulk'].idxmin()})"
        + (f", FAILED: {', '.join(problems)}" if problems else ""),
        flush=True,
    )
    return not problems


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=[""])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--tables")
    asked = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = published(asked.tables) if asked.tables else CASES
    try:
        names = [name for name in cases if any(re.search(x, name, re.IGNORECASE) for x in asked.patterns)]
    except re.error as error:
        parser.error(f"{error.pattern!r} is not a regular expression: {error}")
    if not names:
        parser.error("\n  ".join(["no case matches. There are:", *cases]))
    passed = [run(name, cases[name], seed) for seed in asked.seeds for name in names]
    print(f"{sum(passed)} of {len(passed)} fits passed.")


if __name__ == "__main__":
    main()
