"""How well the instruments predict each endogenous regressor in the population."""

from typing import TypeAlias

import numpy as np
import polars as pl
from scipy.special import chdtrc

from bicens._arrays import Floats
from bicens._errors import warn
from bicens._gmm.algebra import inverse_root
from bicens._gmm.linear import LinearModel, Products, Regression
from bicens._gmm.scheme import Scheme
from bicens._gmm.solve import Settings, solve
from bicens._gmm.source import Source
from bicens._gmm.stack import Stack
from bicens._shared.covariance import whitener

WEAK = 10
_SCHEMA = {
    "term": pl.String,
    "f_statistic": pl.Float64,
    "df": pl.Int64,
    "p_value": pl.Float64,
    "partial_r2": pl.Float64,
    "shea_r2": pl.Float64,
}


# A fit holds plain rows, since a pickled polars frame may not open in another version of polars.
Strength: TypeAlias = tuple[tuple[str, float, int, float, float, float], ...]


def strength_table(strength: Strength) -> pl.DataFrame:
    return pl.DataFrame(list(strength), schema=_SCHEMA, orient="row").fill_nan(None)


def first_stage(stack: Stack) -> Strength:
    """A row for each endogenous column. Warns of weak instruments."""
    source, model, scheme, rows = stack.source, stack.model, stack.scheme, []
    if not isinstance(model, LinearModel):
        return ()
    for regression, products in zip(model.regressions, model.products, strict=True):
        if not regression.endogenous:
            continue
        partial, shea = _explained(
            regression, products.combined(scheme.factors(scheme.start).model)
        )
        df = len(regression.excluded)
        for name in regression.endogenous:
            at = regression.x.names.index(name)
            wald = _wald(source, scheme, regression, products, at)
            (term,) = regression.label([name])
            rows.append(
                (term, wald / df, df, float(chdtrc(df, wald)), float(partial[at]), float(shea[at]))
            )
            if wald / df < WEAK:
                warn(
                    f"The instruments for {term!r} are weak: the first-stage F is {wald / df:.2f}, "
                    f"below {WEAK}. The estimates may be biased and their intervals too short."
                )
    return tuple(rows)


def _wald(
    source: Source, scheme: Scheme, regression: Regression, products: Products, at: int
) -> float:
    """Test the excluded instruments in the combined regression of one column on all of them."""
    z, zz = regression.z, products.zz
    model = LinearModel(
        [Regression("", regression.x, z, z, at)],
        [Products(zz, zz, zz, products.zx[:, :, at], products.xx[:, at, at])],
    )
    solution = solve(Stack(source, model, scheme), Settings())
    excluded = np.flatnonzero(np.isin(z.names, regression.excluded))
    whitening = whitener(solution.vcov[np.ix_(excluded, excluded)])
    if len(whitening) < len(excluded):
        return np.nan
    return float(np.sum((whitening @ solution.point[excluded]) ** 2))


def _explained(regression: Regression, products: Products) -> tuple[Floats, Floats]:
    """For each regressor, the partial R² of the excluded instruments, and Shea's."""
    exogenous = np.isin(regression.z.names, regression.x.names)
    by_all = inverse_root(products.zz) @ products.zx
    total, explained = np.diag(products.xx), (by_all**2).sum(axis=0)
    before = np.zeros(len(total))
    if exogenous.any():
        root = inverse_root(products.zz[np.ix_(exogenous, exogenous)])
        before = ((root @ products.zx[exogenous]) ** 2).sum(axis=0)
    projected = np.linalg.inv(np.linalg.qr(by_all, mode="r"))
    shea = (inverse_root(products.xx) ** 2).sum(axis=0) / (projected**2).sum(axis=1)
    return (explained - before) / (total - before), shea
