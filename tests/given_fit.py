"""A regression fit whose estimates and errors are simply given."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bicens._results.regression import RegressionFit


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GivenFit(RegressionFit):
    def summary(self):
        raise NotImplementedError

    def glance(self):
        return pl.DataFrame({"n_obs": [self.n_obs], "loglik": [-12.5]})


def given(terms, converged=True):
    estimates, errors = np.array(list(terms.values()), dtype=float).T
    return GivenFit(
        n_obs=100,
        converged=converged,
        vcov=np.diag(errors**2),
        _terms=tuple(terms),
        _estimates=estimates,
    )
