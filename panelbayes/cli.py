"""The panelbayes command. Everything heavy is imported after the arguments are read."""

import argparse
import functools
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from panelbayes.errors import InputError
from panelbayes.version import __version__

_TEMPLATES = Path(__file__).parent / "workflow" / "templates"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0, 1 after an error, or 130 after an interrupt."""
    arguments = _parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "Agg")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a label that the terminal cannot show is no error
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            arguments.run(arguments)
    except KeyboardInterrupt:
        print("\nInterrupted. Run the same command to go on from the last checkpoint.", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.debug:
            raise
        known = isinstance(error, InputError | OSError)
        print(f"error: {error}" if known else f"error: {error!r}. --debug shows where.", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    about = "Fit and compare Bayesian models of wages and incomes."
    parser = argparse.ArgumentParser("panelbayes", description=about)
    parser.add_argument("--version", action="version", version=f"panelbayes {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        sub.add_argument("--debug", action="store_true", help="show the traceback of an error")
        sub.set_defaults(run=run)
        return sub.add_argument

    init = command("init", _init, "write a commented study file, ready to run on bundled data")
    init("study", nargs="?", type=Path, default=Path("study.toml"), help="default: study.toml")
    init("--model", default="WagePanel", choices=sorted(p.stem for p in _TEMPLATES.glob("[A-Z]*.toml")))
    fit = command("fit", _fit, "fit what is new or changed in a study, compare, and write the report")
    fit("study", type=Path, help="a study file")
    compare = command("compare", _compare, "print the comparison of finished fits")
    compare("-o", "--output", type=Path, metavar="FILE", help="also write the table, as .csv, .md or .tex")
    report = command("report", _report, "write the HTML report of finished fits")
    report("-o", "--output", type=Path, metavar="FILE", help="default: report.html, with a study's output")
    report("--tables", type=Path, metavar="DIR", help="also write every table as LaTeX, Markdown and CSV")
    report("--figures", type=Path, metavar="DIR", help="also write every figure")
    report("--figure-format", choices=["pdf", "svg", "png"], default="pdf", help="default: pdf")
    report("--title")
    for add in compare, report:
        add("fits", nargs="+", type=Path, metavar="PATH", help="a study file, or saved fits or their folders")
        add("--conditional", action="store_true", help="add the DIC given the latent variables")
    demo = command("demo", _demo, "compare three wage models on bundled data")
    demo("-o", "--output", type=Path, default=Path("demo-output"), metavar="DIR", help="default: demo-output")
    sizes = {
        "quick": "two models on a tenth of the data, to test an installation",
        "full": "all the data, and the full model too: ten minutes or more",
    }
    for size, meaning in sizes.items():
        demo(f"--{size}", action="store_const", const=size, dest="size", default="usual", help=meaning)
    for add in fit, demo:
        add("--cores", type=int, metavar="N", help="processes to use; default: all cores")
        add("--client", metavar="ADDRESS", help="a dask scheduler to run the chains on")
    return parser


def _init(arguments: argparse.Namespace) -> None:
    path = arguments.study
    if path.exists():
        raise InputError(f"{path} exists already. Give another name.")
    parts = [(_TEMPLATES / f"{name}.toml").read_text("utf-8") for name in ("_head", arguments.model, "_tail")]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(parts), "utf-8")
    print(f"Wrote {path}. Edit it, or run it as it is: panelbayes fit {path}")


def _fit(arguments: argparse.Namespace) -> None:
    from panelbayes.workflow.study_file import read_study

    _run(read_study(arguments.study), arguments)


def _demo(arguments: argparse.Namespace) -> None:
    print("The first run also compiles the samplers, which takes about a minute.", flush=True)
    from panelbayes.workflow.demo import demo

    _run(demo(arguments.output, arguments.size), arguments)


def _run(study: Any, arguments: argparse.Namespace) -> None:
    from panelbayes.workflow.study import run

    say = functools.partial(print, flush=True)
    run(study, say, cores=arguments.cores, client=arguments.client, progressbar=sys.stderr.isatty())


def _finished(arguments: argparse.Namespace) -> tuple[Any, dict[Any, Any], dict[str, Any]]:
    from panelbayes.workflow.study import finished

    study, fits = finished(arguments.fits)
    options = study.report if study else {}
    return study, fits, options | ({"conditional": True} if arguments.conditional else {})


def _compare(arguments: argparse.Namespace) -> None:
    from panelbayes.display.export import export_table
    from panelbayes.workflow.study import comparison_table, comparison_text

    _, fits, options = _finished(arguments)
    print(comparison_text(fits, **options))
    if arguments.output:
        print(f"Table: {export_table(comparison_table(fits, **options), arguments.output)}")


def _report(arguments: argparse.Namespace) -> None:
    from panelbayes.workflow.reporting import report
    from panelbayes.workflow.study import write_report

    study, fits, options = _finished(arguments)
    options = options | {"figures": arguments.figures, "figure_format": arguments.figure_format}
    options["title"] = arguments.title or (study and study.title)
    if study and not arguments.output and not arguments.tables:
        path = write_report(study, fits, **options)
    else:
        path = arguments.output or (study.output if study else Path()) / "report.html"
        path = report(fits, path, tables=arguments.tables, **options)
    print(f"Report: {path}")
