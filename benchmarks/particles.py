"""The paper's comparison: how often particle Gibbs renews each period's state, with PEIS and without."""

import warnings

import numpy as np

from benchmarks.cases import CASES
from benchmarks.harness import scaled


def main():
    warnings.simplefilter("ignore")
    for case in "grouped: earnings, no misfit", "volatility: pound":
        print(case)
        tables = {}
        for name in "joint", "peis", "bootstrap":
            model = CASES[case]().variant(path_sampler=name)
            fit = model.fit(scaled(500), chains=2, sweeps=1, random_seed=1, progressbar=False)
            table, rates = fit.summary(), fit.update_rate().mean("chain").values
            joint = tables.setdefault("joint", table)
            gap = (table["mean"] - joint["mean"]) / np.hypot(table["mcse_mean"], joint["mcse_mean"])
            print(
                f"  {name}: update rate {np.nanmedian(rates):.2f}, at least {np.nanmin(rates):.2f}; "
                f"ESS {table['ess_bulk'].min():.0f} in {fit.run.record['cpu_seconds']:.0f} CPU s; "
                f"means within {gap.abs().max():.1f} Monte Carlo errors of the joint sampler's",
                flush=True,
            )


if __name__ == "__main__":
    main()
