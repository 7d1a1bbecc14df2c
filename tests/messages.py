"""What a user is told about their data. A DataWarning that a test does not expect fails it."""

import warnings

import pytest

import panelbayes as pb

# The counts of what was dropped or filled in a table with gaps. None of them is a doubt.
GAPS = (
    r"Dropped [\d,]+ ",
    r"Filled ",
    r"Numbers are interpolated linearly",
    r"Interpolated ",
    r"Carried the last covariates",
    r"Missing outcomes are imputed",
    r"Unknown, since the unit has no value",
    r"Left out [\d,]+ rows with a missing outcome",
    r"[\d,]+ outcomes count as missing",
    r"[\d,]+ lags, leads or means read",
    r"[\d,]+ predictions are NaN because a regressor",
)
FIRST_EQUATION = ("Left out of the first period's equation",)
SHARED_DUMMY = (r"\d+ periods without any outcome share",)
FEW_SERIES = ("In .* no more series than local factors", "Read only the sum")
ZERO_RETURNS = (r"\d+ of \d+ returns are exactly zero", "If they mark days")
ABOVE_CODE = (r"[\d,]+ outcomes lie above top_code",)
UNREACHED_CODE = ("No outcome reaches top_code", "If the outcome's column holds logs")
HEAP = (r"\d+ outcomes .*equal (the|their period's) maximum", "If they were cut off", "A code that changes")
MISSING_CODE = ("Column .* apart from the other values", "If that is a code")
SKIPPED_PERIODS = (r"Observations are \d+ periods", "Give step=")
NO_MEAN = (r"[\d.]+% of the drawn distributions have no mean", "Their mean, Gini", "Draws near that bound")


def expects(*beginnings):
    """A mark that lets a warning pass if each of its sentences begins as one of these patterns does."""
    sentence = rf"(?:{'|'.join(beginnings)})(?:(?!\. [A-Z0-9]).)*+(?:\. |\Z)"
    pattern = rf"({sentence})+\Z".replace("(?:", "(").replace(":", r"\x3a")  # a colon ends a filter's field
    return pytest.mark.filterwarnings(f"ignore:{pattern}:panelbayes.errors.DataWarning")


gaps = expects(*GAPS)


def told(call, *arguments, **options):
    """The text of a call's warnings. Any but a DataWarning is a fault."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    assert [w.message for w in caught if w.category is not pb.DataWarning] == []
    return " ".join(str(w.message) for w in caught)
