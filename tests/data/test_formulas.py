import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from panelbayes.data import formulas
from panelbayes.data.timegrid import time_grid

FRAME = pd.DataFrame(
    {"x": [1.0, 2, 4, 8], "a b": [3, 1, 2, 5], "g": list("uvuv"), "typo": ["1", "2", "x", "4"]}
)


def test_a_design_keeps_what_it_learned():
    design = formulas.design("center(x) + np.log(`a b`) + g", FRAME)
    assert design.columns == ["x", "a b", "g"]
    assert design.matrix(FRAME[3:]) == pytest.approx(np.array([[1, 8 - 3.75, np.log(5), 1]]))
    with pytest.raises(pb.InputError, match="categories"):
        design.matrix(FRAME.assign(g="w"))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("xx", "Did you mean 'x'"),
        ("np.log(x - 1)", "infinite or undefined in row 0"),
        ("typo", "text such as 'x' in row 2"),
        ("x +", "Cannot read"),
        ("I(x.shift(1))", "not allowed"),
        ("np.load('file')", "not allowed"),
        ("I([v for v in x])", "not allowed"),
        ("{__import__('math').pi}", "not allowed"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(pb.InputError, match=message):
        formulas.design(terms, FRAME).matrix(FRAME)


@pytest.mark.parametrize(
    "times",
    [
        [2001, 2004, 2002],
        [2001.0, 2004.0, 2002.0],
        ["2001", "2004", "2002"],
        ["2001Q4", "2002Q3", "2002Q1"],
        ["2001-12-31", "2004-12-31", "2002-12-31"],
        pd.to_datetime(["2020-01-01", "2020-04-01", "2020-02-01"]),
        pd.PeriodIndex(["2020-11", "2021-02", "2020-12"], freq="M"),
    ],
)
def test_kinds_of_time(times):
    positions, grid = time_grid(pd.DataFrame({"t": times}), "t")
    assert positions.tolist() == [0, 3, 1]
    assert grid.positions(pd.DataFrame({"t": grid.labels(np.arange(6))})).tolist() == list(range(6))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([2018, 2019, 20019], "limit is 1,000.*20019 in row 2"),
        ([1, 1.5], "1.5 in row 1"),
        (["01/02/2003"], "Write time"),
    ],
)
def test_bad_time(times, message):
    with pytest.raises(pb.InputError, match=message):
        time_grid(pd.DataFrame({"t": times}), "t")
