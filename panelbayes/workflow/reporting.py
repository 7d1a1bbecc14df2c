"""The comparison report: one HTML file that needs nothing else."""

import base64
import datetime
import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from panelbayes.core.fit import Fit
from panelbayes.diagnostics.comparison import Group, compare, split_by_group
from panelbayes.diagnostics.verdict import quoted, verdict
from panelbayes.display import export
from panelbayes.errors import InputError
from panelbayes.version import __version__
from panelbayes.workflow import exhibits

_OPEN_ROWS = 60  # a longer table starts folded
_PAGE_WIDTH = 110  # characters
_MAX_ROWS = 1000  # past which only the exports hold the rest


def report(
    fits: Mapping[Any, Fit] | Fit,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    tables: str | os.PathLike[str] | None = None,
    draws: int = 1000,
    conditional: bool = False,
    random_seed: int = 0,
) -> Path:
    """Write the verdict, criteria, estimates, diagnostics and figures as one HTML file.

    Parameters
    ----------
    fits : Fit, or mapping of names to Fit
        Fits that `fit_all` split by group are compared within each group.
    path : path
        Ending in .html.
    title : str, optional
        The page's heading.
    tables : path, optional
        A folder that gets every table as LaTeX, Markdown and CSV. The page offers them too.
    draws, conditional, random_seed : optional
        As in `compare`.

    Returns
    -------
    Path
        The file.

    Examples
    --------
    >>> fit = pb.SUR(["log(emp) ~ log(wage)"], pb.datasets.empl_uk(), unit="firm").fit()
    >>> pb.report(fit, "report.html", title="Demand for labour").name
    'report.html'
    """
    file = Path(path).expanduser()
    if file.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so its name must end in .html, unlike {file.name!r}.")
    groups = split_by_group({type(fits.model).__name__: fits} if isinstance(fits, Fit) else fits)
    options: dict[str, Any] = {"draws": draws, "conditional": conditional, "random_seed": random_seed}
    compared = {group: compare(members, **options) for group, members in groups.items()}
    sections = [_section(group, members, compared[group]) for group, members in groups.items()]
    files: dict[str, str] = {}
    numbers = itertools.count(1)

    def present(table: exhibits.Table) -> dict[str, Any]:
        number, exported = next(numbers), table.exported()
        stem = f"{number:02d}-" + re.sub(r"[^a-z0-9]+", "-", table.caption.lower())[:60].strip("-")
        files.update({stem + ending: text for ending, text in exported.items()})
        (head, *rows), figures = export.layout(table.text)
        links = {stem + ending: base64.b64encode(text.encode()).decode() for ending, text in exported.items()}
        shown: dict[str, Any] = {"head": head, "rows": rows[:_MAX_ROWS], "count": len(rows)}
        shown["folded"] = len(rows) > _OPEN_ROWS
        blocks = _blocks(head, shown["rows"], figures)
        return shown | {"number": number, "figures": figures, "blocks": blocks, "links": links}

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("panelbayes.workflow"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    several = any(len(members) > 1 for members in groups.values())
    page = environment.get_template("report.html").render(
        title=title or ("Model comparison" if several else "Estimation report"),
        date=f"{datetime.date.today():%d %B %Y}".lstrip("0"),
        version=__version__,
        sections=sections,
        present=present,
        next_figure=itertools.count(1).__next__,
        options=options,
    )
    export.write(file, page)
    for name, text in files.items() if tables is not None else ():
        export.write(Path(tables or ".").expanduser() / name, text)
    return file


def group_label(group: Group) -> str:
    return ", ".join(f"{column} = {value}" for column, value in group)


def _blocks(head: list[str], rows: list[list[str]], figures: list[bool]) -> list[list[int]]:
    """The columns in sets that fit the page, each led by the labels."""
    widths = [
        2 + max([*map(len, heading.split()), *(min(len(row[j]), 24) for row in rows)], default=0)
        for j, heading in enumerate(head)
    ]
    labels = list(range(figures.index(True) if any(figures) else len(head)))
    blocks = [list(labels)]
    for j in range(len(labels), len(head)):
        if len(blocks[-1]) > len(labels) and sum(widths[k] for k in [*blocks[-1], j]) > _PAGE_WIDTH:
            blocks.append(list(labels))
        blocks[-1].append(j)
    return blocks


def _section(group: Group, fits: Mapping[Any, Fit], table: Any) -> dict[str, Any]:
    points = len(next(iter(fits.values())).model.definition.points())
    loo, *others = exhibits.criteria_tables(table, points)
    parts = [_part(name, fit) for name, fit in fits.items()]
    cautions = {
        part["name"]: dict.fromkeys(f.topic for f in part["diagnosis"].findings if f.level == "caution")
        for part in parts
        if part["diagnosis"].ok
    }
    notes: dict[str, list[Any]] = {}
    for name, fit in fits.items():
        for note in fit.notes:
            notes.setdefault(note, []).append(name)
    return {
        "group": group_label(group),
        "verdict": verdict(table),
        "cautions": [
            f"{quoted([name])} ({', '.join(topics)})" for name, topics in cautions.items() if topics
        ],
        "criteria": [loo, *([exhibits.differences(table)] if len(fits) > 1 else []), *others],
        "estimates": exhibits.estimates(fits),
        "notes": [
            note if len(names) == len(fits) else f"{quoted(names)}: {note}" for note, names in notes.items()
        ],
        "fits": parts,
    }


def _part(name: Any, fit: Fit) -> dict[str, Any]:
    tables = [exhibits.Table.of(caption, table) for caption, table in fit.tables().items()]
    figures = [exhibits.Picture.of(caption, figure) for caption, figure in fit.figures().items()]
    check = fit.predictive_check()
    return {
        "name": name,
        "diagnosis": fit.diagnose(),
        "results": [*figures, *tables],
        "checks": [*exhibits.traces(fit), *exhibits.predictive(check)],
        "features": len(check.observed),
        "missed": int((~check.table["reproduced"]).sum()),
        "specification": exhibits.specification(fit),
    }
