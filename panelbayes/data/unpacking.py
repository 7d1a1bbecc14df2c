"""The bytes of a file, out of any compression, and never more of them than memory can take."""

import bz2
import contextlib
import gzip
import importlib
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from panelbayes import machine
from panelbayes.errors import InputError, choice, listing

_COMPRESSION: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip,
    rb"BZh[1-9](?:1AY&SY|\x17rE8P)": bz2,
    rb"\xfd7zXZ": lzma,
}
_ZIP = b"PK\x03\x04"
_OLE = b"\xd0\xcf\x11\xe0"
WORKBOOKS = ".xlsx", ".xls", ".ods"
_ZIPPED_WORKBOOKS = {"xl/workbook.xml": ".xlsx", "META-INF/manifest.xml": ".ods"}  # by a part that each has
_MAX_LAYERS = 4
_PIECE = 2**24  # bytes
_TEXT_COST, _BINARY_COST = 8, 4  # bytes of memory that reading takes for each byte of a file
_CELL_COST = 24


def read_bytes(file: Path) -> bytes:
    try:
        with open(file, "rb") as stream:
            _require_size(file.stat().st_size, stream.peek(4096), "is")
            return stream.read()
    except FileNotFoundError:
        raise InputError(f"There is no file {file}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None


def unpack(content: bytes, name: str) -> tuple[bytes, str]:
    """What is inside gzip, bzip2, xz or a zip of one file, and the ending of its name. A workbook stays."""
    for _ in range(_MAX_LAYERS):
        module = next((module for magic, module in _COMPRESSION.items() if re.match(magic, content)), None)
        if module is not None:
            with readable("compressed"), module.open(io.BytesIO(content)) as stream:
                content, name = _limited(stream), re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
        elif content.startswith(_ZIP):
            with readable("xlsx or zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
                files = [f for f in archive.infolist() if not (f.is_dir() or f.filename[:8] == "__MACOSX")]
                for part, ending in _ZIPPED_WORKBOOKS.items():
                    if part in archive.namelist():
                        _require_size(sum(file.file_size for file in files), b"", "unpacks to")
                        return content, ending
                if len(files) != 1:
                    raise InputError(
                        "This archive is not xlsx, ods or one data file. Save the table as xlsx or CSV."
                    )
                with archive.open(files[0]) as stream:
                    content, name = _limited(stream), files[0].filename
        elif content.startswith(_OLE):
            return content, ".xls"
        else:
            ending = Path(name).suffix.lower()
            return content, "" if ending in WORKBOOKS else ending  # what is only named like one is none
    raise InputError(f"The file is packed many times over; the limit is {_MAX_LAYERS - 1}.")


def only[T](found: Mapping[str, T], sheet: Any, kind: str) -> T:
    """The part of a file that the option `sheet` names, or else its only one."""
    if sheet is not None:
        return found[choice(kind, sheet, found)]
    if not found:
        raise InputError(f"There is no {kind} with data in it.")
    if len(found) > 1:
        raise InputError(
            f"Several {kind}s hold data: {listing(found, 20)}. Choose one with the option sheet."
        )
    return next(iter(found.values()))


def require_cells(rows: int, columns: int) -> None:
    what = f"A table of {rows:,} rows and {columns:,} columns"
    machine.require_memory(_CELL_COST * rows * columns / 2, what, "Save only the rows and columns you need.")


@contextlib.contextmanager
def readable(kind: str, advice: str = "") -> Iterator[None]:
    """The readers of binary formats fail in many ways on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        raise InputError(f"This is not a readable {kind} file ({error}). {advice}".strip()) from None


def library(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        name = package.partition(".")[0].replace("_", "-")
        raise InputError(f"This format needs the package {name}: pip install {name}") from None


def _limited(stream: IO[bytes]) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(_PIECE):
        pieces.append(piece)
        size += len(piece)
        _require_size(size, pieces[0], "unpacks to at least")
    return b"".join(pieces)


def _require_size(size: int, head: bytes, verb: str) -> None:
    beginnings = b"PAR1", b"<stata_dta>", b"$FL", b"RD", b"X\n", b"HEADER REC"
    binary = head.startswith(beginnings) or b"SAS" in head[:200]
    if size > (limit := machine.memory() / (_BINARY_COST if binary else _TEXT_COST)):
        raise InputError(
            f"The file {verb} {size / 1e9:,.1f} GB; the limit is {limit / 1e9:,.1f} GB, since reading takes "
            f"several times that, and this process may use {machine.memory() / 1e9:,.1f} GB of memory. Keep "
            "only the columns that you need, or read it with pandas or polars and pass the table."
        )
