from panelbayes import Prior
from tests.models.wage.helpers import EVERY_OPTION, TIGHT, model, table, tight_model


def example():
    return model(
        table(units=12, periods=6), entry="group", components={"effect": 2, "shock": 2}, priors=TIGHT
    )


def with_every_option():
    options = EVERY_OPTION | {"top_code": 2.5, "priors": {"gamma": Prior("Normal", mu=0.1, sigma=0.2)}}
    return tight_model(
        table(units=12, periods=6), components={"first": 2, "shock": 2, "transitory": 2}, **options
    )
