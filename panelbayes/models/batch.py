"""Many fits in one call."""

from collections.abc import Mapping
from typing import Any

from panelbayes.models.base import Model
from panelbayes.models.sampling import sample


def fit_all(models: Mapping[Any, Model], **options: Any) -> dict[Any, Any]:
    """Fit named models on shared workers. `options` are those of `fit`."""
    fits = dict(sample(models, **options))
    return {name: fits[name] for name in models}
