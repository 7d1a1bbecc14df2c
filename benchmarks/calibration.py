"""Simulation-based calibration of a small example of each model. Arguments choose models."""

import sys
from functools import partial
from importlib import import_module

import panelbayes as pb
from benchmarks.harness import scaled
from tests.models.factor.calibration import with_regions
from tests.models.grouped.calibration import DESIGNS, surveyed
from tests.models.volatility import calibration as volatility
from tests.models.wage.calibration import with_every_option
from tests.models.wage.paper_rule import flawed_example

MODELS = ("wage", "wage-options", "sur", "grouped", *DESIGNS)
MODELS += ("volatility", "volatility-options", "factor", "factor-regions", "paper-rule")
OTHERS = {"wage-options": with_every_option, "paper-rule": flawed_example}
OTHERS["volatility-options"] = volatility.with_every_option
OTHERS["factor-regions"] = with_regions
OTHERS |= {name: partial(surveyed, name) for name in DESIGNS}


def main(names=MODELS):
    for name in names:
        model = (OTHERS.get(name) or import_module(f"tests.models.{name}.calibration").example)()
        result = pb.calibrate(
            model, scaled(200), draws=150, tune=75, sweeps=1, random_seed=1, progressbar=False
        )
        table = result.summary()
        print(
            f"{name}: {len(result.ranks)} replications, {len(table)} quantities, "
            f"coverage {table['coverage_50'].mean():.3f} and {table['coverage_90'].mean():.3f}, "
            f"adjusted p-value {result.p_value:.3g} ({table['p_value'].idxmin()}), "
            f"{'passed' if result.passed else 'FAILED'}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or MODELS)
