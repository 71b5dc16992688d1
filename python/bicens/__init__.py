"""Estimators for censored pairs."""

from importlib import import_module
from typing import TYPE_CHECKING

from bicens import datasets, simulate
from bicens._core import VERSION as __version__
from bicens._dabrowska.estimate import dabrowska
from bicens._dabrowska.fit import DabrowskaFit
from bicens._errors import BicensError, ConvergenceWarning, DataError, DataWarning
from bicens._input.files import read
from bicens._input.pairs import pairs
from bicens._input.times import CurrentStatus, Exact, Interval, RightCensored
from bicens._npmle.estimate import maximal_intersections, npmle
from bicens._npmle.fit import NpmleFit
from bicens._npmle.marginal import Marginal
from bicens._npmle.resampling import Bootstrap
from bicens._shared.groups import GroupFits
from bicens._shared.parallel import parallel

if TYPE_CHECKING:
    from bicens._gmm.estimate import gmm
    from bicens._gmm.fit import GmmFit
    from bicens._gmm.moments import Moments
    from bicens._gmm.tobit.estimate import tobit
    from bicens._gmm.tobit.fit import TobitFit
    from bicens._gmoph.estimate import gmoph
    from bicens._gmoph.fit import GmophFit
    from bicens._npmle.coarsening import group
    from bicens._npmle.comparison import compare_groups
    from bicens._shared.hypothesis import HypothesisTest
    from bicens._shared.table import table

# These load on first use, which keeps SciPy and formulaic out of `import bicens`.
_LAZY = {
    "GmmFit": "_gmm.fit",
    "GmophFit": "_gmoph.fit",
    "HypothesisTest": "_shared.hypothesis",
    "Moments": "_gmm.moments",
    "TobitFit": "_gmm.tobit.fit",
    "compare_groups": "_npmle.comparison",
    "gmm": "_gmm.estimate",
    "gmoph": "_gmoph.estimate",
    "group": "_npmle.coarsening",
    "table": "_shared.table",
    "tobit": "_gmm.tobit.estimate",
}

__all__ = [
    "BicensError",
    "Bootstrap",
    "ConvergenceWarning",
    "CurrentStatus",
    "DabrowskaFit",
    "DataError",
    "DataWarning",
    "Exact",
    "GmmFit",
    "GmophFit",
    "GroupFits",
    "HypothesisTest",
    "Interval",
    "Marginal",
    "Moments",
    "NpmleFit",
    "RightCensored",
    "TobitFit",
    "__version__",
    "compare_groups",
    "dabrowska",
    "datasets",
    "gmm",
    "gmoph",
    "group",
    "maximal_intersections",
    "npmle",
    "pairs",
    "parallel",
    "read",
    "simulate",
    "table",
    "tobit",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module 'bicens' has no attribute {name!r}")
        return getattr(import_module(f"bicens.{_LAZY[name]}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
