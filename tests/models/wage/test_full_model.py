"""Why the full model's simulated changes on nlswork have a kurtosis near 8.3, where the data's is 9.9.

A Gaussian-sum filter that merges its components after each wage is a common stand-in for this likelihood.
Its maximum simulates a kurtosis of 9.7, but only by fitting the wages far worse than the posterior does.
"""

import numpy as np
import pytest

import panelbayes as pb
from panelbayes.models.wage import likelihood
from panelbayes.models.wage.records import Parameters
from tests import messages, trials

pytestmark = messages.gaps

VALUES = {  # the posterior mean, and the merging filter's maximum
    "gamma": (-0.0093, -0.0027),
    "rho_first": (0.7342, 0.6352),
    "rho": (0.9327, 0.9239),
    "phi": (0.0708, 0.1145),
    "beta_first": ([0.5458, 0.0697, 0.0344, -0.04], [0.5524, 0.0692, 0.0345, -0.043]),
    "beta": ([0.554, 0.075, 0.0298, -0.053], [0.5623, 0.0736, 0.0299, -0.0506]),
    "first_sd": (0.3289, 0.3405),
    "first_weights": ([0.7675, 0.2325], [0.7206, 0.2794]),
    "first_shifts": ([0.0, -0.4921], [0.0, -0.5061]),
    "first_spacing": ([0.7124], [0.6846]),
    "effect_sd": (0.0697, 0.0576),
    "shock_sd": (0.1453, 0.1533),
    "shock_weights": ([0.8409, 0.1591], [0.7972, 0.2028]),
    "shock_shifts": ([0.0, 0.2469], [0.0, 0.2584]),
    "shock_spacing": ([1.2571], [1.4271]),
    "transitory_sd": (0.1993, 0.1922),
    "transitory_weights": ([0.8388, 0.1612], [0.8825, 0.1175]),
    "transitory_shifts": ([0.0, -1.1043], [0.0, -1.3512]),
    "transitory_spacing": ([2.6526], [2.6249]),
    "type_weights": ([0.3305, 0.5272, 0.1423], [0.2451, 0.604, 0.1509]),
    "type_spacing": ([0.5022, 0.6545], [0.4829, 0.709]),
    "rho_first_contrasts": ([-1.4352], [-1.4291]),
    "rho_contrasts": ([-1.4385], [-1.3275]),
}


@trials.statistical
def test_a_merging_filters_maximum_has_the_kurtosis_but_not_the_likelihood():
    data, rng = pb.datasets.nlswork().dropna(subset="grade"), trials.rng()
    options = {"transitory": True, "types": 3, "persistence": "by_shock"}
    options["components"] = {"first": 2, "shock": 2, "transitory": 2}
    wage = pb.WagePanel("ln_wage ~ grade + ttl_exp + black", data, unit="idcode", time="year", **options)
    model, heights, kurtoses = wage.definition, [], []
    for j in range(2):
        state = {name: np.array(pair[j]) for name, pair in VALUES.items()}
        heights.append(likelihood.at(rng, model.layout.panel, Parameters.of(state), 256).sum())
        simulated = (model.statistics(model.replicate(state, rng)) for _ in range(60))
        kurtoses.append(np.mean([x["Kurtosis of changes"] for x in simulated]))
    assert heights[0] - heights[1] > 60  # 95, with a Monte Carlo error of about 5
    assert kurtoses == pytest.approx([8.3, 9.7], abs=0.55)
