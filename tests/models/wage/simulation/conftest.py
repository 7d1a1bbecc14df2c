import numpy as np
import pytest

import panelbayes as pb
from tests import trials
from tests.models.wage.simulation.known import QUICK, with_posterior


@pytest.fixture(scope="package")
def register():
    data = pb.simulation.Preset("male", "primary").simulate(
        1500, 6, coefficients=[0.1], leavers=0.4, missing=0.15, random_seed=1
    )
    return data.assign(degree=np.where((data.person % 10 == 0) & (data.year > 3), "b", "a"))


@trials.fixture
def fit(register):
    model = pb.WagePanel("ln_wage ~ x1", register, unit="person", time="year", entry="entry", spell="degree")
    return model.fit(**QUICK | {"draws": 100, "tune": 100})


@trials.fixture
def known(fit):
    """A fit whose every draw is `known.VALUES`."""
    return with_posterior(fit)
