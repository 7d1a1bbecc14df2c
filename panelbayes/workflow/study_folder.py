"""A study's output folder. No fit in it is ever overwritten by another, unless by its own continuation."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from panelbayes.core.fit import Fit
from panelbayes.core.storage import Unavailable
from panelbayes.display.export import WRITERS
from panelbayes.errors import InputError
from panelbayes.workflow.batch import file_stem
from panelbayes.workflow.loading import load

_STAMP = 12  # characters of a stamp in a file's name


@dataclass(frozen=True)
class Folder:
    """A `key` names a variant and a group, and a `stamp` all that decides its draws but their number."""

    path: Path

    def file(self, key: Any) -> Path:
        return self.path / "fits" / f"{file_stem(key)}.nc"

    def kept(self, key: Any) -> Fit | None:
        """None if the file is absent or damaged. One that cannot be read just now is an error."""
        return _opened(self.file(key))

    def find(self, key: Any, stamp: str) -> Fit | None:
        """The fit with this stamp. One that had been replaced takes its place again."""
        kept = self.kept(key)
        if kept is not None and kept.run.record.get("stamp") == stamp:
            return kept
        if (found := _opened(earlier := self._replaced(key, stamp))) is not None:
            self._set_aside(key, kept)
            _move(earlier, self.file(key))
        return found

    def keep(self, key: Any, fit: Fit, continued: bool) -> None:
        """Save a fit. Any other under its key moves to replaced/, unless this one has `continued` it."""
        if not continued:
            self._set_aside(key, self.kept(key))
        fit.save(self.file(key))

    def checkpoint(self, key: Any, stamp: str, begun: int, draws: int) -> Path:
        """For a run from `begun` draws to `draws`. It takes over from a shorter one that was interrupted."""
        stem = f"{file_stem(key)}.{stamp[:_STAMP]}-{begun}"
        found = {
            int(x.stem.rpartition("-")[2]): x for x in (self.path / "checkpoints").glob(f"{stem}-*[0-9].npz")
        }
        path = self.path / "checkpoints" / f"{stem}-{draws}.npz"
        if draws not in found and (shorter := [count for count in found if count < draws]):
            _move(found[max(shorter)], path)
        return path

    def tidy(self) -> None:
        with contextlib.suppress(OSError):
            (self.path / "checkpoints").rmdir()  # if it is empty

    @contextlib.contextmanager
    def new_tables(self) -> Iterator[Path]:
        """A folder to write into. Its tables then replace all earlier ones; other files are left alone."""
        tables = self.path / "tables"
        tables.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".tables", dir=self.path) as name:
            yield (fresh := Path(name))
            for table in list(tables.glob("*.csv")):
                forms = [table.with_suffix(ending) for ending in WRITERS]
                if not (fresh / table.name).exists() and all(map(Path.is_file, forms)):
                    for path in forms:
                        _move(path, self.path / "replaced" / "tables" / path.name)
            for path in fresh.iterdir():
                _move(path, tables / path.name)

    def _replaced(self, key: Any, stamp: str) -> Path:
        return self.path / "replaced" / f"{file_stem(key)}.{stamp[:_STAMP]}.nc"

    def _set_aside(self, key: Any, kept: Fit | None) -> None:
        if (file := self.file(key)).exists():
            goal = self._replaced(key, kept.run.record.get("stamp", "unstamped") if kept else "unread")
            while goal.exists():
                goal = goal.with_stem(goal.stem + "_")
            _move(file, goal)


def _opened(path: Path) -> Fit | None:
    try:
        return load(path)
    except Unavailable:
        raise
    except InputError:
        return None


def _move(source: Path, goal: Path) -> None:
    try:
        goal.parent.mkdir(parents=True, exist_ok=True)
        source.replace(goal)
    except OSError as error:
        raise InputError(f"Cannot move {source} to {goal}: {error.strerror}.") from None
