"""One fit for each group of rows."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
import polars as pl

from bicens._errors import BicensError, DataError, DataWarning, holding_warnings, listing, warn
from bicens._results.fit import Fit
from bicens._results.plots import MOST_CURVES
from bicens._results.storage import Stored
from bicens._results.summary import Summary, summarise
from bicens._runtime.options import either, is_command_line
from bicens._sample.keys import key_values

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AnyFit = TypeVar("AnyFit", bound=Fit)

_GROUPS_SHOWN = 30


class Outcome(NamedTuple):
    """What became of one group."""

    result: Any
    """Its fit, or the exception that stopped it."""
    warnings: tuple[Warning, ...] = ()

    @classmethod
    def of(cls, attempt: Callable[..., object], *arguments: object) -> "Outcome":
        with holding_warnings() as held:
            try:
                return cls(attempt(*arguments), tuple(held))
            except Exception as error:  # A user's moment function may raise anything.
                return cls(_portable(error), tuple(held))


def _portable(error: Exception) -> Exception:
    """An error that pickles, and whose traceback does not keep the group's rows alive."""
    if isinstance(error, BicensError):
        return type(error)(str(error))
    return BicensError(f"{type(error).__name__}: {error}")


@dataclass(frozen=True, eq=False, repr=False)
class GroupFits(Stored, Mapping[Any, AnyFit], Generic[AnyFit]):
    """A read-only mapping from each group's key to its fit, in order of the keys.

    A key is a value, or a tuple where `by` names several columns.

    Example:
        >>> rows = {"sex": ["f", "f", "m", "m"], "age": [19, 22, 21, 26]}
        >>> fits = bc.npmle(rows, bc.Exact("age"), by="sex")
        >>> {sex: fit.survival(22) for sex, fit in fits.items()}
        {'f': 0.0, 'm': 0.5}
    """

    _keys: pl.DataFrame
    """Those of the groups that have a fit."""
    _fits: dict[Hashable, AnyFit]
    _failures: dict[Hashable, Exception]
    _warnings: dict[Hashable, tuple[Warning, ...]]

    def __getitem__(self, key: Any) -> AnyFit:
        if key not in self._fits and key not in self._failures:
            key = self._spelled_keys.get(_spelling(key), key)
        if key in self._failures:
            raise KeyError(f"Group {key!r} has no fit: {self._failures[key]}")
        return self._fits[key]

    @cached_property
    def _spelled_keys(self) -> dict[Hashable, Hashable]:
        """The keys by their spelling, where no two share one."""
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
        """The error of each group that could not be fitted."""
        return MappingProxyType(self._failures)

    @property
    def warnings(self) -> Mapping[Any, tuple[Warning, ...]]:
        """The warnings of each group that had any."""
        return MappingProxyType(self._warnings)

    def tidy(self, *arguments: Any, **keywords: Any) -> pl.DataFrame:
        """Every fit's `tidy`, with these arguments, stacked under the key columns.

        Example:
            >>> bc.npmle({"g": [1, 2], "t": [5, 7]}, bc.Exact("t"), by="g").tidy([6]).rows()
            [(1, 6.0, 0.0), (2, 6.0, 1.0)]
        """
        return stack(self._keys, [fit.tidy(*arguments, **keywords) for fit in self.values()])

    def glance(self) -> pl.DataFrame:
        """A row of fit statistics for each group.

        Example:
            >>> bc.npmle({"g": [1, 2], "t": [5, 7]}, bc.Exact("t"), by="g").glance().columns[:2]
            ['g', 'n_obs']
        """
        return stack(self._keys, [fit.glance() for fit in self.values()])

    def summary(self) -> Summary:
        """The first groups' statistics, why any group failed, and the groups' warnings.

        Example:
            >>> print(bc.npmle({"g": [1, 2], "t": [5, 7]}, bc.Exact("t"), by="g").summary()[:9])
            Fits by g
        """
        shown = [fit.glance() for fit, _ in zip(self.values(), range(_GROUPS_SHOWN), strict=False)]
        caption = "Groups" if len(shown) == len(self) else f"The first {len(shown)} groups"
        failures = [f"Group {key!r} failed: {error}" for key, error in self._failures.items()]
        return summarise(
            f"Fits by {', '.join(self._keys.columns)}",
            {"Fitted": len(self), "Failed": len(self._failures)},
            {caption: stack(self._keys.head(len(shown)), shown)},
            [*_first(failures, "failures"), *_first(_by_message(self._warnings), "warnings")],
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
        labels = [
            ", ".join(f"{name} = {value}" for name, value in key.items())
            for key in self._keys.iter_rows(named=True)
        ]
        fits = dict(zip(labels, self.values(), strict=True))
        drawn: Axes = fits[labels[0]]._plot_groups(fits, ax, **keywords)
        return drawn

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _spelling(key: object) -> Hashable:
    """Return what a key has in common with the value that it came from.

    The levels of a pandas Categorical become text, NaN becomes null, and a Float32 becomes the
    double nearest to it.
    """
    if isinstance(key, tuple):
        return tuple(map(_spelling, key))
    if key is None or type(key).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(key, float) and abs(key) < 1e38 and float(np.float32(key)) == key:
        key = np.float32(key)
    text = str(key).removesuffix(".0").removesuffix(" 00:00:00")
    return None if text == "nan" else text


def _by_message(warnings: Mapping[Hashable, tuple[Warning, ...]]) -> list[str]:
    """Each different warning once, after the groups that gave it."""
    givers: dict[str, list[Hashable]] = {}
    for key, held in warnings.items():
        for message in dict.fromkeys(map(str, held)):
            givers.setdefault(message, []).append(key)
    return [
        f"{'Groups' if len(keys) > 1 else 'Group'} {listing(keys)}: {message}"
        for message, keys in givers.items()
    ]


def _first(notes: list[str], member: str) -> list[str]:
    if (rest := len(notes) - _GROUPS_SHOWN) <= 0:
        return notes
    return [*notes[:_GROUPS_SHOWN], f"See `{member}` for {rest:,} more."]


def gather(keys: pl.DataFrame, outcomes: Sequence[Outcome]) -> GroupFits[Any]:
    by_key = dict(zip(key_values(keys), outcomes, strict=True))
    failures = {key: it.result for key, it in by_key.items() if isinstance(it.result, Exception)}
    fits = {key: each.result for key, each in by_key.items() if key not in failures}
    warnings = {key: each.warnings for key, each in by_key.items() if each.warnings}
    if not fits:
        key, error = next(iter(failures.items()))
        raise DataError(f"No group could be fitted. Group {key!r}: {error}") from error
    # A command prints every one of them.
    if not is_command_line():
        _warn_briefly(failures, warnings, len(by_key))
    if failures:
        keys = keys.filter(pl.Series([key in fits for key in by_key]))
    return GroupFits(keys, fits, failures, warnings)


def _warn_briefly(
    failures: Mapping[Hashable, Exception],
    warnings: Mapping[Hashable, tuple[Warning, ...]],
    n_groups: int,
) -> None:
    """One warning for the failures, and one for each category of the groups' own."""
    if failures:
        key, error = next(iter(failures.items()))
        warn(
            f"{len(failures):,} of {n_groups:,} groups could not be fitted, and are listed in "
            f"`failures`. Group {key!r}: {error}",
            DataWarning,
        )
    for category in dict.fromkeys(type(each) for held in warnings.values() for each in held):
        first = {
            key: found
            for key, held in warnings.items()
            if (found := next((each for each in held if type(each) is category), None))
        }
        key, warning = next(iter(first.items()))
        warn(
            f"{len(first):,} of {n_groups:,} groups gave such a warning, listed in `warnings`. "
            f"Group {key!r}: {warning}",
            category,
        )


def stack(keys: pl.DataFrame, tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """The tables one under another, each beside its row of `keys`."""
    stacked = pl.concat(tables, how="diagonal_relaxed")
    if taken := set(keys.columns) & set(stacked.columns):
        raise DataError(
            f"The key {min(taken)!r} is named as a column of results. Rename it"
            + either(f", as in by=pl.col({min(taken)!r}).alias('group').", " in the file.")
        )
    return keys[[row for row, table in enumerate(tables) for _ in range(table.height)]].hstack(
        stacked
    )
