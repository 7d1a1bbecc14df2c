from panelbayes.core.model import Model
from tests.models.factor.panels import SCALED, simulate, tight


def example() -> Model:
    return tight(simulate((3, 2), 10, gaps=True))


def with_regions() -> Model:
    return tight(simulate((2, 2, 2, 1), 10, gaps=True, regions="baba"), region="area", priors=SCALED)
