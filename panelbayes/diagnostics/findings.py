"""What a diagnosis says."""

import html
import textwrap
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """One result of a diagnosis.

    Attributes
    ----------
    level : {"ok", "caution", "problem"}
        A problem means that the fit should not be trusted.
    topic, message, advice : str
        The check's name, what it found, and what to do.

    Examples
    --------
    >>> fit = pb.SUR(["log(emp) ~ log(wage)"], pb.datasets.empl_uk(), unit="firm").fit()
    >>> advice = [finding.advice for finding in fit.diagnose().findings if finding.level != "ok"]
    """

    level: Literal["ok", "caution", "problem"]
    topic: str
    message: str
    advice: str = ""


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """Whether to trust a fit, from `fit.diagnose()`.

    Attributes
    ----------
    findings : tuple of Finding
        Every check, the worst first.

    Examples
    --------
    >>> fit = pb.SUR(["log(emp) ~ log(wage)"], pb.datasets.empl_uk(), unit="firm").fit()
    >>> sentence = fit.diagnose().verdict
    """

    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """True if no check found a problem. There may still be cautions."""
        return all(finding.level != "problem" for finding in self.findings)

    @property
    def verdict(self) -> str:
        """The conclusion in one sentence."""
        if not self.ok:
            return "Do not trust this fit yet."
        if any(finding.level == "caution" for finding in self.findings):
            return "This fit can be used, with the cautions below."
        return "This fit passed every check below."

    def __repr__(self) -> str:
        lines = [f"{f.level:<8} {f.topic}: {f.message} {f.advice}".strip() for f in self.findings]
        wrapped = (textwrap.fill(line, 100, subsequent_indent=" " * 9) for line in lines)
        return "\n".join([self.verdict, *wrapped])

    def _repr_html_(self) -> str:
        cells = [(f.level, f.topic, f"{f.message} {f.advice}") for f in self.findings]
        rows = ("".join(f"<td style='text-align:left'>{html.escape(x)}</td>" for x in row) for row in cells)
        table = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<div class='tex2jax_ignore mathjax_ignore'><b>{self.verdict}</b><table>{table}</table></div>"
