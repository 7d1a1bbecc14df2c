"""One folder a model. Imports run from layout through kernels, steps, definition and results to model."""

import sys

from panelbayes.core import prior
from panelbayes.diagnostics import findings, predictive

# Where pickles of 0.1.0 look for priors, diagnoses and predictive checks.
_MOVED = {"prior": prior, "fit": findings, "diagnosis": findings, "predictive": predictive}
sys.modules.update({f"{__name__}.{name}": module for name, module in _MOVED.items()})
