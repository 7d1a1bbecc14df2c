"""What the report owes to a reader of any of the five models."""

import itertools
import re
from pathlib import Path

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import panelbayes as pb
from panelbayes.display.plotting import panels
from panelbayes.workflow import accounts, exhibits
from tests import messages
from tests.models.factor.calibration import with_regions
from tests.models.grouped.calibration import surveyed
from tests.models.sur.calibration import example as system
from tests.models.volatility import calibration as volatility
from tests.models.wage.calibration import with_every_option
from tests.workflow.pages import Page

pytestmark = messages.expects(*messages.ABOVE_CODE, *messages.FEW_SERIES, *messages.GAPS)

MODELS = [with_every_option, system, lambda: surveyed("shares"), volatility.with_every_option, with_regions]
QUICK = {
    "draws": 30,
    "tune": 30,
    "chains": 2,
    "sweeps": 1,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}


def overlapping(figure):
    """Pairs of titles, axis labels and tick labels that cover each other."""
    FigureCanvasAgg(figure).draw()
    texts = []
    for ax in figure.axes:
        texts += [ax._left_title, ax.xaxis.label, ax.yaxis.label]
        for axis in ax.xaxis, ax.yaxis:
            texts += [tick.label1 for tick in axis._update_ticks() if axis.get_visible()]
    boxes = [
        (x.get_text(), x.get_window_extent().padded(-1)) for x in texts if x.get_visible() and x.get_text()
    ]
    return [(a, b) for (a, first), (b, second) in itertools.combinations(boxes, 2) if first.overlaps(second)]


@pytest.mark.long
@pytest.mark.parametrize("build", MODELS, ids=["wage", "sur", "grouped", "volatility", "factor"])
def test_every_parameter_is_explained_and_no_labels_overlap(build, tmp_path, monkeypatch):
    fit, rendered, covered = build().fit(**QUICK), exhibits.Picture.rendered, {}

    def looked_at(picture, form):
        covered[picture.caption] = overlapping(picture.figure)
        return rendered(picture, form)

    monkeypatch.setattr(exhibits.Picture, "rendered", looked_at)
    text = Page(pb.report({"a": fit, "b": fit}, tmp_path / "r.html", draws=40).read_text("utf-8")).text
    explained = accounts.parameters({"a": fit})
    assert {name for name, *_ in explained} == {label.partition("[")[0] for label in fit.summary().index}
    assert all(meaning in text for *_, meaning in explained) and not re.search(r"[_^]\{", text)
    assert len(covered) > 3 and not any(covered.values()), covered


def test_a_narrow_posterior_gets_few_enough_ticks():
    figure, axes = panels(["a", "b"], size=(3.8, 3.4))
    axes[1].set_xlim(-0.2561, -0.1739)
    assert overlapping(figure) == []
    axes[1].locator_params(axis="x", nbins=20)
    assert overlapping(figure)


def test_the_released_numbering_holds_for_a_model_that_has_gained_tables(tmp_path):
    fit = pb.load(Path(__file__).parents[1] / "core/saved/format-1/wage.nc").model.fit(**QUICK)
    pb.report(fit, tmp_path / "r.html", tables=tmp_path, draws=40)
    assert [path.stem[:30] for path in sorted(tmp_path.glob("0[5-9]-*.tex"))] == [
        "05-long-run-coefficients-beta-",
        "06-observed-and-simulated-outc",
        "07-share-still-in-the-same-qui",
        "08-posterior-predictive-checks",
    ]
