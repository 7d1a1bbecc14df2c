"""SUR, as users declare it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelbayes import sizes
from panelbayes.core.model import Model
from panelbayes.errors import DataWarning, InputError, choice, texts, warn
from panelbayes.inference.chains import generator
from panelbayes.models.sur import nesting, side_by_side, simulation
from panelbayes.models.sur.definition import SURDefinition
from panelbayes.models.sur.estimates import Estimate, GroupEstimates
from panelbayes.models.sur.hypotheses import Hypothesis, is_clustered
from panelbayes.models.sur.results import SURFit
from panelbayes.models.sur.specification import Specification


class SUR(Model[SURDefinition, SURFit["SUR"]]):
    """Seemingly unrelated regressions with random effects, on an unbalanced panel (Biørn, 1999).

    Parameters
    ----------
    formulas : list of str
        One for each equation, such as ["emp ~ wage + output", "capital ~ wage"].
    data : table
        One row a unit and period, in pandas or polars. Blank outcomes are imputed.
    unit : str
        The column of the units.
    time : str, optional
        The column of the periods, which `lag`, `lead` and `lag_mean` need. Without them it only orders the
        rows and exposes duplicates.
    restrictions : str or list of str, optional
        Linear equations in coefficients, such as "emp:wage + 2 * capital:wage = 0".
    priors : mapping, optional
        A `Prior`, or numbers that fix the variable, by name.
    shared : str or list of str, optional
        Terms whose coefficient is the same in every equation that has them.
    effects : {"correlated", "diagonal", "none"}, default "correlated"
        The covariance of the units' effects.
    errors : {"correlated", "diagonal"}, default "correlated"
        That of the errors.
    names : list of str, optional
        Of the equations; by default their outcomes.
    step : int or {"year", "quarter", "month", "week", "day"}, optional
        The length of the period that `lag`, `lead` and `lag_mean` count in.

    Attributes
    ----------
    data : DataFrame
        The table as it was given.
    priors : dict
        Every prior in force, by variable.
    notes : list of str
        What was dropped, filled or doubted in the data.

    Examples
    --------
    >>> formulas = ["log(emp) ~ log(wage)", "log(capital) ~ log(wage)"]
    >>> model = pb.SUR(formulas, pb.datasets.empl_uk(), unit="firm", time="year")
    """

    fit_class = SURFit

    def __init__(
        self,
        formulas: Sequence[str],
        data: Any,
        *,
        unit: str,
        time: str | None = None,
        restrictions: str | Sequence[str] | None = None,
        priors: Any = None,
        shared: str | Sequence[str] | None = None,
        effects: str = "correlated",
        errors: str = "correlated",
        names: Sequence[str] | None = None,
        step: int | str | None = None,
    ) -> None:
        if not (equations := texts("formulas", formulas)):
            raise InputError("formulas must hold at least one formula.")
        options = {"unit": unit, "time": time, "restrictions": restrictions, "shared": shared, "names": names}
        given = {"formulas": equations, **options, "effects": effects, "errors": errors, "priors": priors}
        super().__init__(SURDefinition(data, given | {"step": step}))

    def within(self, *, cov_type: str = "plain") -> Estimate:
        """Least squares on deviations from the units' means: the fixed-effects estimator.

        Parameters
        ----------
        cov_type : {"plain", "clustered"}, default "plain"
            Clustered errors allow any variances, and any correlation within a unit.

        Returns
        -------
        Estimate
            What does not vary within units is NaN.

        Examples
        --------
        >>> table = model.within().summary()
        """
        return self.definition.on_complete_rows(cov_type).within()

    def between(self, *, cov_type: str = "plain") -> Estimate:
        """Least squares on the units' means, each weighted by its number of rows.

        Parameters
        ----------
        cov_type : {"plain", "clustered"}, default "plain"
            Clustered errors allow any variances, and any correlation within a unit.

        Returns
        -------
        Estimate
            On the rows that have every outcome.

        Examples
        --------
        >>> table = model.between().summary()
        """
        return self.definition.on_complete_rows(cov_type).between()

    def gls(
        self,
        group: int | None = None,
        *,
        iterate: bool = False,
        tolerance: float = 1e-6,
        max_iterations: int = 200,
        cov_type: str = "plain",
    ) -> Estimate:
        """Stepwise GLS on the rows that have every outcome.

        Parameters
        ----------
        group : int, optional
            Use only the units with this many such rows.
        iterate : bool, default False
            Repeat until the coefficients settle.
        tolerance : float, default 1e-06
            The move of the coefficients, in standard errors, below which they have settled.
        max_iterations : int, default 200
            After which the estimate is returned with a warning.
        cov_type : {"plain", "clustered"}, default "plain"
            Clustered errors allow any variances, and any correlation within a unit.

        Returns
        -------
        Estimate
            With moment estimates of the covariances.

        Examples
        --------
        >>> table = model.gls(iterate=True).summary()
        """
        return self.definition.on_complete_rows(cov_type).gls(group, iterate, tolerance, max_iterations)

    def gls_by_group(
        self,
        *,
        common: bool = False,
        iterate: bool = False,
        tolerance: float = 1e-6,
        max_iterations: int = 200,
        cov_type: str = "plain",
    ) -> GroupEstimates:
        """GLS for the units with each number of rows, and the matrix-weighted average of them.

        Parameters
        ----------
        common : bool, default False
            Use the whole panel's covariances in every group, which makes the average equal to `gls()`.
        iterate : bool, default False
            Repeat until the coefficients settle.
        tolerance : float, default 1e-06
            The move of the coefficients, in standard errors, below which they have settled.
        max_iterations : int, default 200
            After which the estimate is returned with a warning.
        cov_type : {"plain", "clustered"}, default "plain"
            Clustered errors allow any variances, and any correlation within a unit.

        Returns
        -------
        GroupEstimates
            With `groups` and their `average`.

        Examples
        --------
        >>> list(model.gls_by_group().groups)
        [7, 8, 9]
        """
        return self.definition.on_complete_rows(cov_type).gls_by_group(
            common, iterate, tolerance, max_iterations
        )

    def mle(
        self,
        group: int | None = None,
        *,
        tolerance: float = 1e-6,
        max_iterations: int = 200,
        cov_type: str = "plain",
    ) -> Estimate:
        """Maximum likelihood on every observed outcome.

        Parameters
        ----------
        group : int, optional
            Use only the units with this many rows.
        tolerance : float, default 1e-06
            The move of the coefficients, in standard errors, below which they have settled.
        max_iterations : int, default 200
            After which the estimate is returned with a warning.
        cov_type : {"plain", "clustered"}, default "plain"
            Clustered errors allow any variances, and any correlation within a unit.

        Returns
        -------
        Estimate
            With `loglik` in the outcomes' own units.

        Examples
        --------
        >>> best = model.mle()
        """
        return self.definition.classical(cov_type).mle(group, tolerance, max_iterations)

    def side_by_side(
        self,
        fit: SURFit[Any] | None = None,
        *,
        cov_type: str = "plain",
        formatted: bool = True,
        digits: int = 3,
    ) -> pd.DataFrame:
        """The within, between, GLS and ML estimates in one table, for `pb.export_table`.

        Parameters
        ----------
        fit : SURFit, optional
            Of this model. It adds the posterior means and standard deviations.
        cov_type : {"plain", "clustered"}, default "plain"
            Of the classical estimators.
        formatted : bool, default True
            Text, with standard errors in brackets under their estimates. Otherwise the coefficients' numbers.
        digits : int, default 3
            Decimals; small numbers get as many significant digits.

        Returns
        -------
        DataFrame
            A column for each estimator. One that these data do not allow is left out, with a warning.

        Examples
        --------
        >>> list(model.side_by_side(cov_type="clustered"))
        ['Within', 'Between', 'GLS', 'ML']
        """
        is_clustered(cov_type)
        sizes.size("digits", digits, 0)
        found = {}
        for name, method in {
            "Within": self.within,
            "Between": self.between,
            "GLS": self.gls,
            "ML": self.mle,
        }.items():
            try:
                found[name] = method(cov_type=cov_type)  # type: ignore[operator]
            except InputError as error:
                warn(f"The column {name} is left out. {error}", DataWarning)
        for note in side_by_side.cluster_notes(found):
            warn(note, DataWarning)
        if fit is not None:
            if not isinstance(fit, SURFit) or not self.definition.alike(fit.run.definition):
                raise InputError("fit must be a fit of this model, or of a variant with other priors.")
            found["Posterior"] = side_by_side.posterior(fit.run.definition, fit.run.draws())
        if not found:
            raise InputError("No classical estimator works on these data. Pass a fit.")
        return side_by_side.table(found, self.definition.options["unit"], formatted, digits)

    def likelihood_ratio(self, other: "SUR") -> Hypothesis:
        """The likelihood-ratio test of the smaller of two nested models, both fitted by `mle`.

        Parameters
        ----------
        other : SUR
            Of the same outcomes, with other regressors, restrictions, `effects` or `errors`.

        Returns
        -------
        Hypothesis
            If the smaller model has no effects, the p-value allows for variances on the boundary.

        Examples
        --------
        >>> model.likelihood_ratio(model.variant(effects="diagonal")).df
        1
        """
        if not isinstance(other, SUR):
            raise InputError(
                f"Give the other model, such as model.variant(...), not a {type(other).__name__}."
            )
        return nesting.likelihood_ratio(self.definition.classical(), other.definition.classical())

    def breusch_pagan_effects(self, equation: str | None = None) -> Hypothesis:
        """Breusch and Pagan's test that there are no unit effects, one-sided as Stata's xttest0 is.

        Parameters
        ----------
        equation : str, optional
            By default all of them jointly.

        Returns
        -------
        Hypothesis
            From the residuals of least squares.

        Examples
        --------
        >>> model.breusch_pagan_effects("log(emp)").p_value < 0.01
        True
        """
        return self._specification.effects(equation)

    def breusch_pagan_correlation(self, part: str = "all") -> Hypothesis:
        """Breusch and Pagan's test that the equations are uncorrelated.

        Parameters
        ----------
        part : {"all", "within", "between"}, default "all"
            The residuals within units test the errors, and those between them mostly the effects. "all" is
            the sum of both, or with `effects="none"` the test on the residuals of least squares.

        Returns
        -------
        Hypothesis
            On the rows that have every outcome.

        Examples
        --------
        >>> model.breusch_pagan_correlation().df
        2
        """
        return self._specification.correlation(part, self.definition.structure["effect"] != "none")

    def hausman(
        self, equation: str | None = None, *, robust: bool = False, cov_type: str | None = None
    ) -> Hypothesis:
        """Hausman's test of random against fixed effects: that the regressors' means by unit add nothing.

        Parameters
        ----------
        equation : str, optional
            By default all of them jointly.
        robust : bool, default False
            Cluster by unit, which allows serial correlation and unequal variances.
        cov_type : {"plain", "clustered"}, optional
            As in the estimators. "clustered" is the same as `robust=True`.

        Returns
        -------
        Hypothesis
            With a degree of freedom for each regressor that varies both within units and between them.

        Examples
        --------
        >>> model.hausman(robust=True).df
        2
        """
        choice("robust", robust, [True, False])
        if cov_type is not None:
            if robust and not is_clustered(cov_type):
                raise InputError("robust=True means cov_type='clustered', not 'plain'. Give only one.")
            robust = is_clustered(cov_type)
        return self._specification.hausman(equation, robust)

    @property
    def _specification(self) -> Specification:
        return Specification(
            self.definition.layout, self.definition.system, self.definition.classical().ties()
        )

    def simulate(
        self,
        beta: Any,
        cov_effect: Any,
        cov_error: Any,
        *,
        random_seed: int | np.random.Generator | None = None,
    ) -> pd.DataFrame:
        """Outcomes with new effects and errors, at given parameters.

        Parameters
        ----------
        beta : array or Series
            (coefficients,), in order or by label.
        cov_effect, cov_error : array
            (equations, equations), in the outcomes' squared units.
        random_seed : int, optional
            Of the random numbers.

        Returns
        -------
        DataFrame
            A column for each equation, on the index of `data`; NaN where the model's own outcomes are.

        Examples
        --------
        >>> best = model.mle()
        >>> model.simulate(best.params, best.cov_effect, best.cov_error).shape
        (1031, 2)
        """
        layout, size = self.definition.layout, self.definition.system.size
        if isinstance(beta, pd.Series | Mapping):
            beta = pd.Series(beta).rename(lambda label: choice("coefficient", label, layout.labels))
            beta = beta.reindex(layout.labels)
        beta = _array("beta", beta, (len(layout.labels),))
        error, effect = _root("cov_error", cov_error, size), _root("cov_effect", cov_effect, size)
        rng = generator(random_seed)
        values = self.definition.spread(self.definition.simulate(beta, error, effect, rng))
        return pd.DataFrame(values, self.data.index, layout.names)


def _array(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.array(value, dtype=float, ndmin=len(shape))
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"{name} must be {' x '.join(map(str, shape))} finite numbers.")
    return array


def _root(name: str, covariance: Any, size: int) -> np.ndarray:
    matrix = _array(name, covariance, (size, size))
    root = simulation.root(matrix) if (np.diag(matrix) >= 0).all() else np.zeros_like(matrix)
    size_of_entry = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if (np.abs(root @ root.T - matrix) > 1e-8 * size_of_entry).any():
        raise InputError(f"{name} must be symmetric and positive semidefinite.")
    return root
