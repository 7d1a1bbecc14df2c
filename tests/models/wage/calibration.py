from tests.models.wage.helpers import TIGHT, model, table


def example():
    return model(
        table(units=12, periods=6), entry="group", components={"effect": 2, "shock": 2}, priors=TIGHT
    )
