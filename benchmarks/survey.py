"""The full wage model on nlswork with default settings: does it converge, and what does it mend?

Arguments are seeds. The first fit is compared with the paper's three-component model.
"""

import sys
import time
import warnings

import panelbayes as pb
from benchmarks.harness import scaled, warm_up

FULL = {"transitory": True, "types": 3, "persistence": "by_shock"}
FULL["components"] = {"first": 2, "shock": 2, "transitory": 2}


def timed(model, seed):
    start = time.perf_counter()
    fit = model.fit(scaled(1000), random_seed=seed, progressbar=False, **warm_up())
    seconds, table = time.perf_counter() - start, fit.summary()
    print(
        f"seed {seed}: {seconds:.0f} s, R-hat {table['r_hat'].max():.3f}, ESS {table['ess_bulk'].min():.0f} "
        f"({table['ess_bulk'].idxmin()}), {'passed' if fit.diagnose().ok else 'FAILED'}",
        flush=True,
    )
    return fit


def main(seeds=(1, 2, 3)):
    warnings.simplefilter("ignore", pb.DataWarning)
    data = pb.datasets.nlswork().dropna(subset="grade")
    paper = pb.WagePanel("ln_wage ~ grade + ttl_exp + black", data, unit="idcode", time="year", components=3)
    full = [timed(paper.variant(**FULL), seed) for seed in seeds]
    fits = {"full": full[0], "paper": timed(paper, seeds[0])}
    print(pb.compare(fits)[["elpd_loo", "diff_loo", "se_diff_loo", "likelihood_mcse"]])
    for name, fit in fits.items():
        print(name, fit.summary().to_string(), fit.predictive_check().table.to_string(), sep="\n")


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or (1, 2, 3))
