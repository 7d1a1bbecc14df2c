"""What a user is told about their data."""

import warnings

import panelbayes as pb


def told(call, *arguments, **options):
    """The text of a call's warnings. Any but a DataWarning is a fault."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **options)
    assert [w.message for w in caught if w.category is not pb.DataWarning] == []
    return " ".join(str(w.message) for w in caught)
