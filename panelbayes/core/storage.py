"""The saved fit: one NetCDF file without pickles. docs/saving.md gives the format."""

import dataclasses
import errno
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelbayes.core import prior
from panelbayes.core.declaration import Declaration
from panelbayes.core.trace import Settings, Trace
from panelbayes.data import tables
from panelbayes.errors import InputError
from panelbayes.files import atomic
from panelbayes.inference.chains import Chain

FORMAT = 3
_GROUP = "panelbayes"


class Unavailable(InputError):
    """The system will not let a file be read just now. It may be whole."""


def write(model: Declaration, trace: Trace, path: str | os.PathLike[str]) -> None:
    data = model.used_data
    encoded = [_encode(series) for series in [data.index.to_series(), *(data[name] for name in data.columns)]]
    header = {
        "model": model.name,
        "options": model.options,
        "priors": {name: prior.to_json(setting) for name, setting in model.priors.items()},
        "settings": dataclasses.asdict(trace.settings),
        "record": trace.record,
        "columns": list(data.columns),
        "types": [kind for _, kind in encoded],
        "marks": data.attrs.get(tables.MARKS),
        "earlier_rules": bool(model.reading.faults),
    }
    variables = {f"column_{j}": ("row", values) for j, (values, _) in enumerate(encoded)}
    variables["header"] = ("header_byte", np.frombuffer(json.dumps(header).encode(), np.uint8))
    for c, chain in enumerate(trace.chains):
        buffer, arrays = io.BytesIO(), dict[str, Any](chain.to_arrays())
        np.savez(buffer, **arrays)
        variables[f"chain_{c}"] = (f"chain_{c}_byte", np.frombuffer(buffer.getvalue(), np.uint8))
    tree = trace.idata.copy()
    tree[_GROUP] = xr.Dataset(variables)
    tree.attrs["panelbayes_format"] = FORMAT
    # Made in memory, since HDF5 crashes if a write fails.
    content = bytes(tree.to_netcdf(engine="h5netcdf", encoding=_checksums(tree)))
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], pd.DataFrame, Trace]:
    """The header, the data and the trace."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no file {file}.")
    try:  # given a path, HDF5 would ask for a lock that another reader may hold
        with open(file, "rb") as source, xr.open_datatree(source, engine="h5netcdf") as opened:
            return _unpack(opened.load(), file)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5, JSON and zip each fail in several ways
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # that is a wild seek
            raise Unavailable(f"Cannot read {file}: {error.strerror}.") from None
        raise InputError(f"{file} is not a saved fit, or is damaged: {error}") from None


def _checksums(tree: xr.DataTree) -> dict[str, Any]:
    """The encoding by which HDF5 notices a changed byte. It cannot check text, scalars or empty arrays."""

    def checkable(x: xr.Variable) -> bool:
        return x.dtype.kind in "biufM" and x.ndim > 0 and x.size > 0

    own = {node.path: node.to_dataset(inherit=False).variables for node in tree.subtree}
    return {
        path: {name: {"fletcher32": True} for name, x in variables.items() if checkable(x)}
        for path, variables in own.items()
    }


def _unpack(tree: xr.DataTree, file: Path) -> tuple[dict[str, Any], pd.DataFrame, Trace]:
    found = tree.attrs.pop("panelbayes_format", None)
    if found is None or _GROUP not in tree:
        raise InputError(f"{file} is a NetCDF file, but not one that fit.save() wrote.")
    if found > FORMAT:
        raise InputError(f"{file} has format {found}, and this panelbayes reads up to {FORMAT}. Upgrade it.")
    group = tree.children[_GROUP].to_dataset()
    header = json.loads(group["header"].values.tobytes())
    index, *columns = (_decode(group[f"column_{j}"].values, kind) for j, kind in enumerate(header["types"]))
    data = pd.DataFrame(dict(zip(header["columns"], columns, strict=True))).set_axis(pd.Index(index))
    header.setdefault("earlier_rules", True)  # formats 1 and 2 knew no others
    if found == 1:
        _from_format_1(header, data)
    elif header["marks"]:
        data.attrs[tables.MARKS] = header["marks"]
    chains: list[Chain] = []
    while (key := f"chain_{len(chains)}") in group:
        with np.load(io.BytesIO(group[key].values.tobytes()), allow_pickle=False) as arrays:
            chains.append(Chain.from_arrays(arrays))
    settings = Settings(**header["settings"])
    return header, data, Trace(tree.drop_nodes(_GROUP), settings, header["record"], chains)


def _from_format_1(header: dict[str, Any], data: pd.DataFrame) -> None:
    """Then a formula took a time column of text or categories for a number, and 2011-12 was a month.
    Grouped incomes had no misfit."""
    if {"upper", "family", "design"} <= header["options"].keys():
        header["options"]["misfit"] = False
    time = header["options"].get("time")
    if time in data and data[time].dtype.kind == "O" and not isinstance(data[time].dtype, pd.PeriodDtype):
        tables.mark(data, format_1={time: True})


def _encode(series: pd.Series) -> tuple[np.ndarray, dict[str, Any]]:
    """Numbers that NetCDF holds exactly, and what is needed to make the column of them again."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        values, kind = _encode(dtype.categories.to_series())
        levels = {"levels": values.tolist(), "level_type": kind, "ordered": bool(dtype.ordered)}
        return series.cat.codes.to_numpy(np.int64), {"kind": "category", **levels}
    if isinstance(dtype, pd.PeriodDtype):
        return series.array.asi8, {"kind": "period", "frequency": series.array.freqstr}
    if dtype.kind == "M":
        naive = series.dt.tz_localize(None).to_numpy()
        return naive.view(np.int64), {"kind": "date", "dtype": str(naive.dtype)}
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        values = series.to_numpy(np.int8 if dtype.kind == "b" else None)
        return values, {"kind": "number", "dtype": str(dtype)}
    if dtype.kind == "f":
        return series.to_numpy(float, na_value=np.nan), {"kind": "number", "dtype": "float64"}
    codes, found = pd.factorize(series)
    items = [x.item() if isinstance(x, np.generic) else x for x in found]
    plain = [x if isinstance(x, str | int | float) else str(x) for x in items]
    return codes.astype(np.int64), {"kind": "label", "labels": plain}


def _decode(values: np.ndarray, kind: dict[str, Any]) -> Any:
    match kind["kind"]:
        case "category":
            levels = _decode(np.array(kind["levels"]), kind["level_type"])
            return pd.Categorical.from_codes(values, levels, kind["ordered"])
        case "period":
            return pd.PeriodIndex.from_ordinals(values, freq=kind["frequency"]).array
        case "date":
            return values.view(kind["dtype"])
        case "number":
            return values.astype(kind["dtype"])
    return pd.Series(np.array([*kind["labels"], np.nan], dtype=object)[values]).infer_objects().array
