"""How well the instruments predict each endogenous regressor in the population."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import polars as pl

from bicens._arrays import Floats
from bicens._errors import listing
from bicens._gmm.reweighting import Reweighting
from bicens._gmm.solve import GmmSettings, solve
from bicens._gmm.stack import Stack
from bicens._inference.hypothesis import chi_square_test, hotelling
from bicens._inference.least_squares import inverse_root
from bicens._inference.whitening import whitener
from bicens._limited.linear import LinearModel, Products
from bicens._limited.regression import Regression
from bicens._limited.source import Source
from bicens._runtime.cautions import caution

# The bias of 2SLS, in standard errors, grows as the root of instruments / F.
WEAK, WEAK_PER_INSTRUMENT = 20, 5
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
Strength: TypeAlias = tuple[tuple[str | float, ...], ...]


def strength_table(strength: Strength) -> pl.DataFrame:
    # Older stored fits lack the conditional F, which for a lone regressor is its F.
    rows = [(*row, row[1] if len(strength) == 1 else None)[: len(_SCHEMA)] for row in strength]
    return pl.DataFrame(rows, schema=_SCHEMA, orient="row").fill_nan(None)


def first_stage(stack: Stack) -> Strength:
    """A row for each endogenous column. Warns of weak instruments."""
    source, model, reweighting, rows = stack.source, stack.model, stack.reweighting, []
    if not isinstance(model, LinearModel):
        return ()
    degrees = source.scheme.degrees
    for regression, products in zip(model.regressions, model.products, strict=True):
        if not regression.endogenous:
            continue
        partial, shea, apart = _explained(
            regression, products.combined(reweighting.factors(reweighting.start).model)
        )
        df, n_others = len(regression.excluded), len(regression.endogenous) - 1
        strengths = {}
        for name in regression.endogenous:
            at = regression.x.names.index(name)
            wald = _wald(source, reweighting, regression, products, np.eye(1, len(shea), at)[0])
            given = (
                _wald(source, reweighting, regression, products, apart[at]) if n_others else wald
            )
            (term,) = regression.label([name])
            test, conditional = chi_square_test(wald, df, "", ""), given / (df - n_others)
            p_value = (test if degrees is None else hotelling(test, degrees)).p_value
            explained = float(partial[at]), float(shea[at])
            rows.append((term, wald / df, df, p_value, *explained, conditional))
            strengths[term] = conditional
        caution(_weakness(strengths, df, source.n_clusters, degrees))
    return tuple(rows)


def _weakness(
    strengths: Mapping[str, float], df: int, n_clusters: int | None, degrees: float | None
) -> str | None:
    """`strengths` has the conditional F of each endogenous regressor of one equation."""
    few = None if n_clusters is None or n_clusters > df else f"{n_clusters} clusters"
    if degrees is not None and degrees < df:
        few = f"the design's {degrees:.0f} degrees of freedom"
    if few:
        return (
            f"The instruments for {listing(list(strengths))} may be weak: {few} "
            f"are too few to judge {df} instruments. Use fewer of them."
        )
    which, remedy = "first-stage", "Use stronger instruments, or leave out the weakest."
    if len(strengths) > 1:
        which = "conditional first-stage"
        remedy = "Add instruments that move the endogenous regressors in different ways."
    least = max(WEAK, WEAK_PER_INSTRUMENT * (df - len(strengths) + 1))
    weak = " ".join(
        f"The instruments for {term!r} are weak: the {which} F is {f:.2f}, below {least}."
        for term, f in strengths.items()
        if f < least
    )
    if not weak:
        return None
    return f"{weak} The estimates may be biased and their intervals too short. {remedy}"


def _wald(
    source: Source,
    reweighting: Reweighting,
    regression: Regression,
    products: Products,
    mix: Floats,
) -> float:
    """Test the excluded instruments in the combined regression of x·mix on all of them."""
    z, zz, zy = regression.z, products.zz, products.zx @ mix
    model = LinearModel(
        [Regression("", regression.x, z, z, mix)],
        [Products(zz, zz, zz, zy, zy, products.xx @ mix @ mix)],
    )
    solution = solve(Stack(source, model, reweighting), GmmSettings())
    excluded = np.flatnonzero(np.isin(z.names, regression.excluded))
    whitening = whitener(solution.vcov[np.ix_(excluded, excluded)])
    if len(whitening) < len(excluded):
        return np.nan
    return float(np.sum((whitening @ solution.point[excluded]) ** 2))


def _explained(regression: Regression, products: Products) -> tuple[Floats, Floats, Floats]:
    """For each regressor, the partial R² of the excluded instruments, Shea's, and a mix.

    The mix of regressors is this one's residual in 2SLS on the others, which Sanderson and
    Windmeijer (2016) regress on the instruments.
    """
    exogenous = np.isin(regression.z.names, regression.x.names)
    by_all = inverse_root(products.zz) @ products.zx
    total, explained = np.diag(products.xx), (by_all**2).sum(axis=0)
    before = np.zeros(len(total))
    if exogenous.any():
        root = inverse_root(products.zz[np.ix_(exogenous, exogenous)])
        before = ((root @ products.zx[exogenous]) ** 2).sum(axis=0)
    projected = np.linalg.inv(np.linalg.qr(by_all, mode="r"))
    shea = (inverse_root(products.xx) ** 2).sum(axis=0) / (projected**2).sum(axis=1)
    inverse = projected @ projected.T
    return (explained - before) / (total - before), shea, inverse / np.diag(inverse)[:, None]
