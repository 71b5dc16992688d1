"""This module holds the result of `by=`: a fit, or a failure, for each group of rows."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, Self, TypeVar, overload

import numpy as np
import polars as pl

from bicens._errors import BicensError, DataError, holding_warnings, listing
from bicens._frames.tables import Data
from bicens._results.fit import Fit
from bicens._results.group_warnings import GroupWarnings
from bicens._results.plots import MOST_CURVES
from bicens._results.storage import Stored
from bicens._results.summary import Summary, summarise
from bicens._runtime.options import check_choice, either

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

AnyFit = TypeVar("AnyFit", bound=Fit)

# A summary shows at most this many groups, failures and warnings, so that it stays readable.
_GROUPS_SHOWN = 30
# A larger number would overflow a Float32.
_LARGEST_FLOAT32 = 1e38
# This takes the place of a group's error or warning in fits that are saved without their rows.
_WITHHELD = "This message was left out with the rows, which it may quote. Fit again to see it."


class Outcome(NamedTuple):
    """An Outcome is what became of one group: its result or its error, and its warnings."""

    result: Any
    """The group's fit, or the exception that stopped it."""
    warnings: tuple[Warning, ...] = ()

    @classmethod
    def of(cls, attempt: Callable[..., object], *arguments: object) -> "Outcome":
        """Call `attempt` with the arguments, and keep whatever it returns, raises or warns."""
        with holding_warnings() as held:
            try:
                return cls(attempt(*arguments), tuple(held))
            except Exception as error:  # A user's moment function may raise anything.
                return cls.failed(error, tuple(held))

    @classmethod
    def failed(cls, error: Exception, warnings: tuple[Warning, ...] = ()) -> "Outcome":
        """Return the outcome of a group that this error stopped."""
        return cls(_portable(error), warnings)


def _portable(error: Exception) -> Exception:
    """Return a copy of an error that pickles, with no traceback to keep the group's rows alive."""
    if isinstance(error, BicensError):
        return type(error)(str(error))
    return BicensError(f"{type(error).__name__}: {error}")


@dataclass(frozen=True, eq=False, repr=False)
class GroupFits(Stored, Mapping[Any, AnyFit], Generic[AnyFit]):
    """GroupFits is a read-only mapping from each group's key to its fit, in order of the keys.

    A key is a value, or a tuple where `by` names several columns.

    Example:
        >>> rows = {"sex": ["f", "f", "m", "m"], "age": [19, 22, 21, 26]}
        >>> fits = bc.npmle(rows, bc.Exact("age"), by="sex")
        >>> {sex: fit.survival(22) for sex, fit in fits.items()}
        {'f': 0.0, 'm': 0.5}
    """

    _keys: pl.DataFrame
    """The key columns, with a row for each group that has a fit."""
    _fits: dict[Hashable, AnyFit]
    _failures: dict[Hashable, Exception]
    _warnings: dict[Hashable, tuple[Warning, ...]]
    _key_sources: tuple[str, ...] | None = None
    """The column in which new rows give each key. None stands for the keys' own names."""

    def __getitem__(self, key: Any) -> AnyFit:
        """Return a group's fit. The key may be spelled as it was before the table was converted."""
        key = self._own_key(key)
        if key in self._failures:
            raise KeyError(f"Group {key!r} has no fit: {self._failures[key]}")
        return self._fits[key]

    def _own_key(self, key: Any) -> Any:
        """Convert a key that the user gives to the key under which its group is stored.

        The two may differ in type, as 1 and "1" do, since the table's columns were converted. A key
        that matches no group is returned unchanged.
        """
        if key in self._fits or key in self._failures:
            return key
        return self._spelled_keys.get(_spelling(key), key)

    @cached_property
    def _spelled_keys(self) -> dict[Hashable, Hashable]:
        """Map the text form of each group's key to the key, except where two keys share a form."""
        keys = [*self._fits, *self._failures]
        counts = Counter(map(_spelling, keys))
        return {_spelling(key): key for key in keys if counts[_spelling(key)] == 1}

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        by = ", ".join(self._keys.columns)
        return f"<GroupFits by {by}: {len(self)} fitted, {len(self._failures)} failed>"

    @property
    def failures(self) -> Mapping[Any, Exception]:
        """Return the error of each group that could not be fitted."""
        return MappingProxyType(self._failures)

    @property
    def warnings(self) -> Mapping[Any, tuple[Warning, ...]]:
        """Return the warnings of each group that had any."""
        return MappingProxyType(self._warnings)

    def tidy(self, *arguments: Any, **keywords: Any) -> pl.DataFrame:
        """Call every fit's `tidy` with these arguments, and stack the tables beside their keys.

        Example:
            >>> bc.npmle({"g": [1, 2], "t": [5, 7]}, bc.Exact("t"), by="g").tidy([6]).rows()
            [(1, 6.0, 0.0), (2, 6.0, 1.0)]
        """
        return stack(self._keys, [fit.tidy(*arguments, **keywords) for fit in self.values()])

    def glance(self) -> pl.DataFrame:
        """Return a table with a row of fit statistics for each group.

        Example:
            >>> bc.npmle({"g": [1, 2], "t": [5, 7]}, bc.Exact("t"), by="g").glance().columns[:2]
            ['g', 'n_obs']
        """
        return stack(self._keys, [fit.glance() for fit in self.values()])

    @overload
    def predict(  # type: ignore[overload-overlap, unused-ignore]
        self,
        data: pl.Expr,
        *arguments: Any,
        unknown: Literal["error", "null"] = ...,
        **keywords: Any,
    ) -> pl.Expr: ...
    @overload
    def predict(
        self, data: Data, *arguments: Any, unknown: Literal["error", "null"] = ..., **keywords: Any
    ) -> pl.DataFrame: ...
    def predict(
        self,
        data: Data,
        *arguments: Any,
        unknown: Literal["error", "null"] = "error",
        **keywords: Any,
    ) -> pl.DataFrame | pl.Expr:
        """Predict for each row with the regression of its own group.

        A table gives the table of the fits' `predict`, in the order of `data`, whose rows the
        column `row` numbers. An expression gives an expression for the estimates.

        Args:
            data: The keys and the covariates, as a table or as an expression such as
                `pl.struct("site", "x")`.
            arguments: The further arguments of one fit's `predict`.
            unknown: What becomes of a row whose group has no fit, or that has a level which its
                group's fit never saw. It is an "error", or "null" with one warning for all.
            keywords: The keywords of one fit's `predict`.

        Example:
            >>> fits = bc.icreg(eyes, ("left", "right"), "x", baseline="weibull", by="eye")
            >>> fits.predict({"eye": [2, 1], "x": [0, 0]}, [1, 2])["row"].to_list()
            [0, 0, 1, 1]
        """
        self._require(
            "predict",
            "These fits have no covariates, and so no predict(). For the same times in every row, "
            "join your table to fits.tidy(times) on the keys. For a column of times in one group, "
            "use fits[key].survival(pl.col('t')).",
        )
        # Routing needs the formulas and so pandas, which model-free fits do without.
        from bicens._results import routing

        if isinstance(data, pl.Expr):
            return routing.predict_expression(self, data, arguments, keywords, unknown)
        return routing.predict_table(self, data, arguments, keywords, unknown)

    def quantiles(
        self,
        probabilities: "ArrayLike" = (0.25, 0.5, 0.75),
        *,
        axis: str | int | None = None,
        **keywords: Any,
    ) -> pl.DataFrame:
        """Stack the tables of `Marginal.quantiles` for groups from `npmle` or `dabrowska`.

        `axis` chooses the time, if the fits have several.

        Example:
            >>> rows = {"g": [1, 1, 1, 2, 2, 2], "t": [1, 2, 3, 4, 5, 6]}
            >>> bc.npmle(rows, bc.Exact("t"), by="g").quantiles([0.5])["estimate"].to_list()
            [2.0, 5.0]
        """
        marginals = self._marginals(axis)
        tables = _call_each(marginals, "quantiles", probabilities, **keywords)
        _check_starts(marginals)
        return stack(self._keys, tables)

    def restricted_mean(
        self,
        upto: object,
        *,
        contrast: Literal["difference", "ratio"] | None = None,
        axis: str | int | None = None,
        level: float = 0.95,
        **keywords: Any,
    ) -> pl.DataFrame:
        """Return each group's mean of min(T, upto), or its contrast with the first group's.

        The groups must come from `npmle` or `dabrowska`.

        Args:
            upto: The horizon, or several.
            contrast: "difference" or "ratio" gives a row for each later group, with a p-value. Its
                standard error allows for the clusters, strata or replicates that the groups share.
                With delayed entry, both means are conditional on outliving `start`, the later of
                the two groups' first entries. `reason` says why a value is null.
            axis: The time, if the fits have several.
            level: The intervals' confidence level.
            keywords: The other keywords of `Marginal.restricted_mean`.

        Example:
            >>> rows = {"g": [1, 1, 1, 2, 2, 2], "t": [1, 2, 3, 2, 4, 6]}
            >>> fits = bc.npmle(rows, bc.Exact("t"), by="g")
            >>> fits.restricted_mean(6, contrast="ratio")["estimate"].round(3).to_list()
            [2.0]
        """
        marginals = self._marginals(axis)
        if contrast is not None:
            _check_contrast(contrast, len(self), keywords.get("inference", "information"))
        means = _call_each(marginals, "restricted_mean", upto, level=level, **keywords)
        if contrast is not None:
            return self._contrasts(means, upto, contrast, axis, level)
        _check_starts(marginals)
        return stack(self._keys, means)

    def _contrasts(
        self,
        means: Sequence[pl.DataFrame],
        upto: object,
        contrast: str,
        axis: str | int | None,
        level: float,
    ) -> pl.DataFrame:
        """Return the table of contrasts, given each group's own table of restricted means."""
        reference = self._labels()[0]
        marginals = self._marginals(axis)
        first = next(iter(marginals.values()))
        tables = first._contrast_groups(marginals, means, upto, contrast, level, reference)
        return stack(self._keys[1:], tables)

    def dependence(self, *arguments: Any, **keywords: Any) -> pl.DataFrame:
        """Stack the tables of `dependence` for groups from `copula` or `dabrowska`.

        Example:
            >>> halves = (pl.col("id") % 2).alias("half")
            >>> fits = bc.copula(eyes, ("left", "right"), pair="id", family="clayton", by=halves)
            >>> fits.dependence().columns[:3]
            ['half', 'term', 'estimate']
        """
        self._require(
            "dependence",
            "Groups have dependence() if they come from copula or dabrowska. For npmle, use "
            "fits[key].correlation().",
        )
        return stack(self._keys, _call_each(self._fits, "dependence", *arguments, **keywords))

    def summary(self) -> Summary:
        """Summarise the first groups' statistics, why any group failed, and the groups' warnings.

        Example:
            >>> print(bc.npmle({"g": [1, 2], "t": [5, 7]}, bc.Exact("t"), by="g").summary()[:9])
            Fits by g
        """
        shown = [fit.glance() for fit in islice(self.values(), _GROUPS_SHOWN)]
        caption = "Groups" if len(shown) == len(self) else f"The first {len(shown)} groups"
        failures = [f"Group {key!r} failed: {error}" for key, error in self._failures.items()]
        warnings = _notes_of_warnings(self._warnings)
        return summarise(
            f"Fits by {', '.join(self._keys.columns)}",
            {"Fitted": len(self), "Failed": len(self._failures)},
            {caption: stack(self._keys.head(len(shown)), shown)},
            [*_first_notes(failures, "failures"), *_first_notes(warnings, "warnings")],
        )

    def plot(self, ax: "Axes | None" = None, **keywords: Any) -> "Axes":
        """Draw the groups in one picture, each with its own colour and legend entry.

        Model-free fits give their curves, and take `level`, `marks`, `at_risk`, and `axes` or
        `causes`. `icreg` and `copula` give fitted survival, unless `terms` asks for coefficients,
        which the other regressions always give.

        Example:
            >>> ax = bc.npmle({"g": [1, 2], "t": [5, 7]}, bc.Exact("t"), by="g").plot()
            >>> [text.get_text() for text in ax.get_legend().get_texts()][:2]
            ['g = 1', 'g = 2']
        """
        if len(self) > MOST_CURVES:
            raise DataError(
                f"A picture can tell {MOST_CURVES} groups apart, and there are {len(self):,}. "
                "Draw some with fits[key].plot(ax), or draw the table of tidy()."
            )
        labels = self._labels()
        fits = dict(zip(labels, self.values(), strict=True))
        first_fit = fits[labels[0]]
        drawn: Axes = first_fit._plot_groups(fits, ax, **keywords)
        return drawn

    def _labels(self) -> list[str]:
        """Return a label for each fitted group, such as "sex = f, urban = True"."""
        return [
            ", ".join(f"{name} = {value}" for name, value in key.items())
            for key in self._keys.iter_rows(named=True)
        ]

    def _require(self, method: str, refusal: str) -> None:
        """Raise a DataError with the text `refusal` unless the fits have this method."""
        if not hasattr(next(iter(self.values())), method):
            raise DataError(refusal)

    def _marginals(self, axis: str | int | None) -> dict[Hashable, Any]:
        """Return each group's `Marginal` of one time, which must be named if there are several."""
        self._require(
            "marginal",
            "Groups have quantiles and restricted means if they come from npmle or dabrowska. For "
            "a regression, use predict(), as with of='quantile'. For incidence, use tidy().",
        )
        fits: dict[Hashable, Any] = self._fits
        axes = next(iter(fits.values())).axes
        if axis is None and len(axes) > 1:
            raise DataError(
                f"The fits have the times {listing(axes)}. Choose one, as in axis={axes[0]!r}."
            )
        return {key: fit.marginal(0 if axis is None else axis) for key, fit in fits.items()}

    def _without_data(self) -> Self:
        """Return the groups as `save(rows=False)` stores them.

        Errors and warnings may quote cells of the data, so only their categories are kept.
        """
        warnings = {
            key: tuple(category(_WITHHELD) for category in dict.fromkeys(map(type, given)))
            for key, given in self._warnings.items()
        }
        return replace(
            self,
            _fits={key: fit._without_data() for key, fit in self._fits.items()},
            _failures={key: type(error)(_WITHHELD) for key, error in self._failures.items()},
            _warnings=warnings,
        )

    def _repr_html_(self) -> str:
        """Return the summary as HTML, for a notebook."""
        return self.summary()._repr_html_()


def _call_each(
    results: Mapping[Hashable, object], method: str, *arguments: Any, **keywords: Any
) -> list[pl.DataFrame]:
    """Call a method of each group's result, and give each kind of warning once for all groups."""
    warnings = GroupWarnings()
    tables = []
    for key, result in results.items():
        with warnings.of_group(key):
            tables.append(getattr(result, method)(*arguments, **keywords))
    warnings.give()
    return tables


def _check_contrast(contrast: str, n_groups: int, inference: object) -> None:
    """Refuse a contrast that is not known, lacks a second group, or asks for resampling."""
    check_choice("contrast", contrast, ("difference", "ratio"))
    if n_groups < 2:
        raise DataError("A contrast needs two fitted groups, and there is one. See `failures`.")
    if inference != "information":
        raise DataError(
            "A contrast takes its error from the rows' influences, since groups that are "
            "resampled one by one would lose their covariance. Leave out inference=."
        )


def _check_starts(marginals: Mapping[Hashable, Any]) -> None:
    """Warn if delayed entry makes the groups' curves conditional on clearly different times."""
    next(iter(marginals.values()))._check_group_starts(marginals)


def _spelling(key: object) -> Hashable:
    """Return a key as text, so that it matches the same key held in another type.

    This is needed because converting the user's table can change a key: the levels of a pandas
    Categorical become text, NaN becomes null, and a Float32 becomes the double nearest to it. A
    missing key gives None, and a tuple gives a tuple.
    """
    if isinstance(key, tuple):
        return tuple(map(_spelling, key))
    if key is None or type(key).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(key, float) and abs(key) < _LARGEST_FLOAT32 and float(np.float32(key)) == key:
        key = np.float32(key)
    text = str(key).removesuffix(".0").removesuffix(" 00:00:00")
    return None if text == "nan" else text


def _notes_of_warnings(warnings: Mapping[Hashable, tuple[Warning, ...]]) -> list[str]:
    """Return a note for each different warning, which begins with the groups that gave it."""
    keys_by_message: dict[str, list[Hashable]] = {}
    for key, group_warnings in warnings.items():
        for message in dict.fromkeys(map(str, group_warnings)):
            keys_by_message.setdefault(message, []).append(key)
    return [
        f"{'Groups' if len(keys) > 1 else 'Group'} {listing(keys)}: {message}"
        for message, keys in keys_by_message.items()
    ]


def _first_notes(notes: list[str], attribute: str) -> list[str]:
    """Return the first notes, and one more that points to the attribute that holds the rest."""
    n_hidden = len(notes) - _GROUPS_SHOWN
    if n_hidden <= 0:
        return notes
    return [*notes[:_GROUPS_SHOWN], f"See `{attribute}` for {n_hidden:,} more."]


def stack(keys: pl.DataFrame, tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Put the tables one under another, each beside its own row of `keys`."""
    stacked = pl.concat(tables, how="diagonal_relaxed")
    if clashes := set(keys.columns) & set(stacked.columns):
        name = min(clashes)
        raise DataError(
            f"The key {name!r} is named as a column of results. Rename it"
            + either(f", as in by=pl.col({name!r}).alias('group').", " in the file.")
        )
    key_rows = [row for row, table in enumerate(tables) for _ in range(table.height)]
    return keys[key_rows].hstack(stacked)
