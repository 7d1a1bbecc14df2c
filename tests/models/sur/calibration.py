"""A small system with proper priors that do not depend on the data, for simulation-based calibration."""

import panelbayes as pb
from panelbayes.core.model import Model
from tests.models.sur import panels

PRIORS = {
    "beta": pb.Prior("Normal", mu=0.3, sigma=1),
    "effect_sd": pb.Prior("HalfNormal", sigma=1),
    "error_sd": pb.Prior("LogNormal", mu=0, sigma=0.4),
}


def example() -> Model:
    return panels.system(panels.table(24, missing=0.1), 2, priors=PRIORS)
