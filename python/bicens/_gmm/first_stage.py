"""This module measures how well the instruments predict each endogenous regressor.

A first stage is the regression of such a regressor on all the instruments. It is fitted to both
samples with the same reweighting as the model, so it describes the population.

The excluded instruments are those that are not also regressors. A row's kind says which sample it
is in and where it lies relative to the limits. `Products` holds an equation's weighted
cross-products, within each kind, of the instruments z, the regressors x and the outcome y.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import listing
from bicens._gmm.constraints import ConstrainedModel
from bicens._gmm.linear import LinearMoments
from bicens._gmm.solve import GmmSettings, solve
from bicens._gmm.stack import MomentStack
from bicens._inference.hypothesis import chi_square_test, hotelling
from bicens._inference.least_squares import inverse_cholesky
from bicens._inference.whitening import whitener
from bicens._limited.linear import Products
from bicens._limited.regression import Regression
from bicens._runtime.cautions import caution

# Instruments are weak if the first-stage F is below this.
_LEAST_F = 20
# With k excluded instruments for m endogenous regressors, they are also weak if F is below this
# multiple of k − m + 1. The bias of 2SLS, in standard errors, grows as √(instruments / F).
_LEAST_F_PER_INSTRUMENT = 5
_SCHEMA = {
    "term": pl.String,
    "f_statistic": pl.Float64,
    "df": pl.Int64,
    "p_value": pl.Float64,
    "partial_r2": pl.Float64,
    "shea_r2": pl.Float64,
    "conditional_f": pl.Float64,
}

# A fit holds plain rows, since a pickled polars frame may not open in another version of polars.
FirstStageRows: TypeAlias = tuple[tuple[str | float, ...], ...]


class _Projection(NamedTuple):
    """A _Projection holds statistics of each regressor's projection on the instruments."""

    partial_r2: Floats
    """The R² of the excluded instruments, once the exogenous regressors are partialled out."""
    shea_r2: Floats
    """The partial R² of Shea (1997), which also allows for the other endogenous regressors."""
    residual_weights: Floats
    """Regressors × regressors: x times row j is regressor j's residual in 2SLS on the others."""


def first_stage_table(rows: FirstStageRows) -> pl.DataFrame:
    """Return the rows that a fit holds as the table of `GmmFit.first_stage`."""
    complete_rows: list[tuple[str | float | None, ...]] = []
    for row in rows:
        if len(row) == len(_SCHEMA):
            complete_rows.append(row)
        else:
            # Older stored fits lack the conditional F, which for a lone regressor is its F.
            complete_rows.append((*row, row[1] if len(rows) == 1 else None))
    return pl.DataFrame(complete_rows, schema=_SCHEMA, orient="row").fill_nan(None)


def first_stage(stack: MomentStack) -> FirstStageRows:
    """Return a row of statistics for each endogenous regressor, and warn of weak instruments.

    The statistics are those of the equations as written, whatever constraints the model has.
    """
    model = stack.model.unconstrained if isinstance(stack.model, ConstrainedModel) else stack.model
    if not isinstance(model, LinearMoments):
        return ()
    rows: FirstStageRows = ()
    for regression, products in zip(model.regressions, model.products, strict=True):
        if regression.endogenous:
            rows += _first_stage_of_equation(stack, regression, products)
    return rows


def _first_stage_of_equation(
    stack: MomentStack, regression: Regression, products: Products
) -> FirstStageRows:
    """Return a row of first-stage statistics for each endogenous regressor of one equation.

    The equation has k excluded instruments and m endogenous regressors.

    F is the Wald statistic of the excluded instruments over k. The conditional F of Sanderson and
    Windmeijer (2016) takes the regressor's residual from 2SLS on the others as the outcome of the
    first stage, and divides by k − m + 1.
    """
    degrees = stack.source.scheme.degrees
    factors = stack.reweighting.factors(stack.reweighting.start).model
    projection = _project(regression, products.combined(factors))
    k = len(regression.excluded)
    m = len(regression.endogenous)
    rows = []
    conditional_fs = {}
    for name in regression.endogenous:
        position = regression.x.names.index(name)
        this_regressor = np.zeros(len(regression.x.names))
        this_regressor[position] = 1
        wald = _wald_of_excluded(stack, regression, products, this_regressor)
        conditional_wald = wald
        if m > 1:
            residual = projection.residual_weights[position]
            conditional_wald = _wald_of_excluded(stack, regression, products, residual)
        test = chi_square_test(wald, k, "", "")
        if degrees is not None:
            test = hotelling(test, degrees)
        (term,) = regression.label([name])
        conditional_fs[term] = conditional_wald / (k - m + 1)
        partial_r2 = float(projection.partial_r2[position])
        shea_r2 = float(projection.shea_r2[position])
        rows.append((term, wald / k, k, test.p_value, partial_r2, shea_r2, conditional_fs[term]))
    caution(_weak_instrument_warning(conditional_fs, k, stack.source.n_clusters, degrees))
    return tuple(rows)


def _weak_instrument_warning(
    conditional_fs: Mapping[str, float],
    n_excluded: int,
    n_clusters: int | None,
    degrees: float | None,
) -> str | None:
    """Return a warning if an equation's instruments are weak, or the design is too small to tell.

    `conditional_fs` has the conditional F of each of the equation's endogenous regressors.
    """
    too_few = None
    if degrees is not None and degrees < n_excluded:
        too_few = f"the design's {degrees:.0f} degrees of freedom"
    elif n_clusters is not None and n_clusters <= n_excluded:
        too_few = f"{n_clusters} clusters"
    if too_few:
        return (
            f"The instruments for {listing(list(conditional_fs))} may be weak: {too_few} "
            f"are too few to judge {n_excluded} instruments. Use fewer of them."
        )
    if len(conditional_fs) > 1:
        statistic = "conditional first-stage F"
        remedy = "Add instruments that move the endogenous regressors in different ways."
    else:
        statistic = "first-stage F"
        remedy = "Use stronger instruments, or leave out the weakest."
    least = max(_LEAST_F, _LEAST_F_PER_INSTRUMENT * (n_excluded - len(conditional_fs) + 1))
    findings = " ".join(
        f"The instruments for {term!r} are weak: the {statistic} is {f:.2f}, below {least}."
        for term, f in conditional_fs.items()
        if f < least
    )
    if not findings:
        return None
    return f"{findings} The estimates may be biased and their intervals too short. {remedy}"


def _wald_of_excluded(
    stack: MomentStack, regression: Regression, products: Products, mix: Floats
) -> float:
    """Regress x · mix on all the instruments, and return the Wald statistic of the excluded ones.

    The covariance is robust and follows the design. Where it is singular the result is NaN.
    """
    z = regression.z
    zz = products.zz
    zy = products.zx @ mix
    model = LinearMoments(
        [Regression(name="", y=regression.x, x=z, z=z, mix=mix)],
        [Products(zz=zz, zx=zz, xx=zz, zy=zy, xy=zy, yy=products.xx @ mix @ mix)],
    )
    solution = solve(MomentStack(stack.source, model, stack.reweighting), GmmSettings())
    excluded = np.flatnonzero(np.isin(z.names, regression.excluded))
    whitening = whitener(solution.vcov[np.ix_(excluded, excluded)])
    if len(whitening) < len(excluded):
        return np.nan
    return float(np.sum((whitening @ solution.point[excluded]) ** 2))


def _project(regression: Regression, products: Products) -> _Projection:
    """Project the regressors X on the instruments, from cross-products summed over the kinds.

    With X̂ the fitted values, Shea's R² of regressor j is [(X'X)⁻¹]ⱼⱼ / [(X̂'X̂)⁻¹]ⱼⱼ. Row j of
    (X̂'X̂)⁻¹, scaled to have 1 at j, gives the residual of that regressor in 2SLS on the others.
    """
    # These are the coordinates of X̂ in an orthonormal basis of the instruments.
    fitted = inverse_cholesky(products.zz) @ products.zx
    total_squares = np.diag(products.xx)
    explained_by_all = (fitted**2).sum(axis=0)
    explained_by_exogenous = np.zeros(len(total_squares))
    is_exogenous = np.isin(regression.z.names, regression.x.names)
    if is_exogenous.any():
        root = inverse_cholesky(products.zz[np.ix_(is_exogenous, is_exogenous)])
        explained_by_exogenous = ((root @ products.zx[is_exogenous]) ** 2).sum(axis=0)
    explained_by_excluded = explained_by_all - explained_by_exogenous
    partial_r2 = explained_by_excluded / (total_squares - explained_by_exogenous)
    inverse_factor = np.linalg.inv(np.linalg.qr(fitted, mode="r"))
    fitted_inverse = inverse_factor @ inverse_factor.T
    fitted_diagonal = np.diag(fitted_inverse)
    observed_diagonal = (inverse_cholesky(products.xx) ** 2).sum(axis=0)
    return _Projection(
        partial_r2=partial_r2,
        shea_r2=observed_diagonal / fitted_diagonal,
        residual_weights=fitted_inverse / fitted_diagonal[:, None],
    )
