"""The studies of `panelbayes demo`: wage models of the bundled nlswork, with default settings."""

from pathlib import Path
from typing import Any, NamedTuple

from panelbayes.workflow.study_file import Study, load_data

_NORMAL = {
    "type": "WagePanel",
    "formula": "ln_wage ~ grade + ttl_exp + black",
    "unit": "idcode",
    "time": "year",
}
_TRANSITORY = {"transitory": True}
_FULL = _TRANSITORY | {
    "types": 3,
    "persistence": "by_shock",
    "components": {"first": 2, "shock": 2, "transitory": 2},
}


class _Size(NamedTuple):
    stride: int  # of the women that are taken
    variants: dict[str, dict[str, Any]]


_SIZES = {
    "quick": _Size(10, {"normal": {}, "transitory": _TRANSITORY}),
    "usual": _Size(5, {"normal": {}, "transitory": _TRANSITORY, "types": _TRANSITORY | {"types": 2}}),
    "full": _Size(1, {"normal": {}, "mixture": {"components": 3}, "full": _FULL}),
}


def demo(output: Path, size: str) -> Study:
    stride, variants = _SIZES[size]
    data, notes = load_data({"dataset": "nlswork", "require": "grade"}, output)
    if stride > 1:
        women = data["idcode"].unique()[::stride]
        data = data[data["idcode"].isin(women)]
        notes.append(f"Kept one woman in {stride}, which makes {len(women):,}. The option --full takes all.")
    models = {name: _NORMAL | changes for name, changes in variants.items()}
    return Study(data, models, output, "Wage dynamics of young US women, 1968–88", notes)
