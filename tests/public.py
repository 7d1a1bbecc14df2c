"""Every class, function, method and property that users reach, by name."""

import inspect
from functools import cached_property

import panelbayes as pb
from panelbayes.diagnostics.calibration import Calibration
from panelbayes.diagnostics.findings import Diagnosis, Finding
from panelbayes.diagnostics.predictive import PredictiveCheck
from panelbayes.models.sur.estimates import Estimate, GroupEstimates
from panelbayes.models.sur.hypotheses import Hypothesis
from panelbayes.workflow.factor_choice import FactorChoice

MODELS = [pb.WagePanel, pb.SUR, pb.GroupedIncome, pb.StochasticVolatility, pb.DynamicFactor]
RESULTS = [
    Calibration,
    Diagnosis,
    Finding,
    PredictiveCheck,
    Estimate,
    GroupEstimates,
    Hypothesis,
    FactorChoice,
]
NAMED = [getattr(module, name) for module in (pb, pb.datasets, pb.simulation) for name in module.__all__]
TOP = [x for x in [*NAMED, *RESULTS, *(model.fit_class for model in MODELS)] if not inspect.ismodule(x)]


def members(kind):
    """Its public methods and properties that we wrote, inherited ones too."""
    for base in reversed(kind.__mro__ if inspect.isclass(kind) else []):
        for name, member in vars(base).items() if base.__module__.startswith("panelbayes") else ():
            written = inspect.isfunction(member) or isinstance(
                member, property | cached_property | classmethod
            )
            if written and not name.startswith("_"):
                yield name, getattr(kind, name)


PUBLIC = {x.__name__: x for x in TOP} | {f"{x.__name__}.{name}": m for x in TOP for name, m in members(x)}
