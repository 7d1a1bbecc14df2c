"""What only grouped incomes need to be told. Paths `h` are (draws, rows or surveys, states)."""

import numpy as np

from panelbayes.diagnostics.findings import Finding
from panelbayes.models.grouped import features
from panelbayes.models.grouped.layout import FAMILIES, Layout
from panelbayes.models.grouped.measures import Family
from panelbayes.models.grouped.surveys import CENTRE, PREVIOUS, SURVEY, WEIGHT, Surveys

_Z, _INFLATED, _LASTING = 4.0, 1.3, 0.3  # a lack of fit: standard errors, and the least ratio and correlation
_ENOUGH = 5.0  # the precision from which a feature's error is nearly normal
_MOSTLY = 0.8  # the share of surveys whose interval for p or q must hold 1
_NEGLIGIBLE = 1e-3  # a top group's share of people
_PULL = 0.25  # of the way to the common level, from which a gap between surveys is worth a caution


def missing_means(layout: Layout, h: np.ndarray) -> list[Finding]:
    if not (share := Family.of(layout, h).share_without_mean) > 0:
        return []
    message = f"{share:.2%} of the drawn distributions have no mean (a * q <= 1), and so no Gini."
    return [Finding("caution", "Moments", message, "Add top groups, or try a family with fewer parameters.")]


def variance_bound(layout: Layout, h: np.ndarray) -> list[Finding]:
    """The paper's law of group means needs a q > 2. Say so if the posterior presses on that bound."""
    table = layout.table
    family = Family.of(layout, h[:, layout.rows[table.total(~np.isnan(table.mean)) > 0]])
    if layout.lognormal or not (pressed := int(((family.a * family.q < 2.05).mean(axis=0) > 0.05).sum())):
        return []
    message = f"Group means need a * q > 2, and in {pressed:,} periods the posterior presses on that bound."
    return [
        Finding("problem", "Tail", message, "The tail may be heavier: misfit=True needs only a finite mean.")
    ]


def unmeasured_tail(layout: Layout) -> list[Finding]:
    table = layout.table
    share = table.share[table.top]
    blind = np.isnan(table.mean[table.top]) & np.isnan(table.overall) & (share > _NEGLIGIBLE)
    if not blind.any():
        return []
    message = (
        f"In {blind.sum():,} of {len(blind):,} surveys nothing measures the income of the top group, "
        f"typically {np.median(share[blind]):.1%} of people. There the mean, the Gini and top shares rest on "
        "the family's tail."
    )
    return [
        Finding("caution", "Top tail", message, "Give overall_mean, or the top group's mean, to mend that.")
    ]


def weak_shapes(layout: Layout, h: np.ndarray) -> list[Finding]:
    """Whether the data cannot tell p or q from 1, at which the family has a smaller one inside it."""
    found, weak = [], {}
    for name in sorted({"p", "q"} & set(layout.parameters)):
        lower, upper = np.quantile(h[..., layout.parameters.index(name)], [0.05, 0.95], axis=0)
        rest = {*layout.parameters, "b"} - {name}
        smaller = [family for family, own in FAMILIES.items() if set(own) == rest]
        if smaller and (share := np.mean((lower < 0) & (upper > 0))) >= _MOSTLY:
            weak[smaller[0]] = (
                f"{name} is weakly identified: its 90% interval typically runs from "
                f"{np.exp(np.median(lower)):.2g} to {np.exp(np.median(upper)):.2g}, and holds 1 in "
                f"{share:.0%} of surveys."
            )
    if weak:
        advice = "A smaller family would do: " + " or ".join(f"family={name!r}" for name in weak)
        advice += ", and perhaps even 'fisk'." if len(weak) > 1 else "."
        found.append(Finding("caution", "Family", " ".join(weak.values()), advice))
    return found


def pull_in_gaps(layout: Layout, phi: np.ndarray, unit: str) -> list[Finding]:
    """phi: draws of the persistence of a level whose intercept all units share."""
    seen = layout.period[layout.rows]
    following = np.where(np.diff(layout.unit, append=-1) == 0, np.roll(seen, -1), layout.grid.length)
    gap = int((following - seen).max()) - 1
    if (pull := 1 - np.median(np.abs(phi)) ** gap) < _PULL:
        return []
    message = (
        f"Without a survey, a unit's incomes drift towards a level that all units share: {pull:.0%} of the "
        f"way over the longest gap, of {gap:,} periods."
    )
    advice = (
        "Rely on the periods with a survey; or add units or surveys; or let each unit have its own level, "
        f"with regressors={{'b': {f'C({unit})'!r}}}."
    )
    return [Finding("caution", "Periods without a survey", message, advice)]


def lack_of_fit(surveys: Surveys, h: np.ndarray, precision: np.ndarray) -> list[Finding]:
    """Of the pure family: errors too large for the sample size, or lasting from survey to survey."""
    survey, previous, found = (
        surveys.codes[:, SURVEY],
        surveys.codes[:, PREVIOUS],
        features.new_features(surveys),
    )
    errors, weight = [], np.where(surveys.sized, 1.0, precision)[:, survey] * surveys.terms[:, WEIGHT]
    for states in h:
        features.fill(surveys, 0, np.ascontiguousarray(states), found, False)
        errors.append(surveys.terms[:, CENTRE] - found.family[:, 0])
    z, usable = np.array(errors) * np.sqrt(weight), weight.mean(axis=0) > _ENOUGH
    known, paired = usable & surveys.sized[survey], usable & ~surveys.sized[survey] & (previous >= 0)
    if known.any() and (ratio := np.mean(z[:, known] ** 2)) > max(
        _INFLATED, 1 + _Z * np.sqrt(2 / known.sum())
    ):
        sign = f"its errors are {np.sqrt(ratio):.1f} times those of sampling"
    elif paired.any() and (lasting := np.mean(z[:, paired] * z[:, previous[paired]])) > max(
        _LASTING, _Z / np.sqrt(paired.sum())
    ):
        sign = f"its errors have a correlation of {min(lasting, 1):.2f} from survey to survey"
    else:
        return [Finding("ok", "Fit of the family", "Its errors are no more than those of sampling.")] * int(
            known.any()
        )
    message = f"The family shows a lack of fit: {sign}. So its intervals are too narrow."
    return [Finding("caution", "Fit of the family", message, "Fit it again with misfit=True.")]
