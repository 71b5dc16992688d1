"""Learns a formula's coding: the levels, the transforms' state, and which columns to make.

formulaic decides the columns and their names from a single row. coding.py then builds them, which
keeps dummies sparse and fast, and lets errors name a row.
"""

import math
import threading
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import polars as pl
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term
from scipy import sparse

from bicens._arrays import Floats
from bicens._errors import DataError, first_line, warn
from bicens._formulas.coding import Block, Coding, Part
from bicens._formulas.factors import Labels, State, compute, evaluate
from bicens._formulas.parsing import Factor, Formula
from bicens._frames.numbering import THE_DATA, numbered
from bicens._frames.numbers import check_categories
from bicens._frames.rows import Rows

# Beyond this many, and for fractional weights, rows are repeated in rounded proportion.
_MOST_REPEATED = 10_000_000
# Asking formulaic for the columns would dominate each of many small fits of one formula.
_STRUCTURES: dict[str, Coding] = {}
_MOST_STRUCTURES = 64
# Two threads that swapped the warning filters at once could leave all warnings off for good.
_FILTERS = threading.Lock()


def build_coding(formula: Formula, rows: Rows, repeats: Floats | None = None) -> Coding:
    """The coding of a formula on complete rows, each of which counts `repeats` times."""
    state: State = {}
    for factor in formula.factors:
        if factor.is_stateful:
            fit_transforms(factor, rows, state, repeats)
    return CodingBuilder(formula, rows, state).coding()


def fit_transforms(factor: Factor, rows: Rows, state: State, repeats: Floats | None) -> None:
    """Add to `state` what the factor's transforms learn from these rows."""
    rows = replace(rows, frame=rows.frame.select(factor.columns(rows.frame.columns)))
    if repeats is not None:
        total = repeats.sum()
        if total > _MOST_REPEATED or (repeats % 1).any():
            repeats = np.ceil(repeats * (max(_MOST_REPEATED / 10, len(rows)) / total))
        copies = np.repeat(np.arange(len(rows)), repeats.astype(np.int64))
        rows = Rows(rows.frame[copies], rows.index[copies], rows.sample)
    evaluate(factor, rows, state)


class CodingBuilder:
    """Collects levels from all the rows that it sees. `state` is what transforms have learned."""

    def __init__(self, formula: Formula, rows: Rows, state: State) -> None:
        self._formula = formula
        self._state = state
        self._levels: dict[str, dict[Any, None]] = {}
        self._orders: dict[str, Sequence[Any]] = {}
        self._widths: dict[str, int] = {}
        self._first = Rows(rows.frame.head(1), rows.index[:1], rows.sample)
        for factor in formula.factors:
            value = evaluate(factor, rows, self._state)
            if isinstance(value, Labels):
                if not factor.is_code and rows.frame.schema[factor.text] == pl.String:
                    with numbered({THE_DATA: rows.index}, rows.sample):
                        check_categories(rows.frame[factor.text])
                self._levels[factor.text] = dict.fromkeys(value.levels)
                self._orders[factor.text] = value.order
            else:
                self._widths[factor.text] = value.shape[1]
                if factor.text in formula.nesting and not np.isin(value, (0, 1)).all():
                    warn(
                        f"In the formula {formula.text!r}, '/' does not divide: {factor.text} / z "
                        f"means {factor.text} + {factor.text}:z. For a ratio, write "
                        f"I({factor.text} / z)."
                    )
        self._check_width()

    @property
    def has_levels(self) -> bool:
        return bool(self._levels)

    def see(self, rows: Rows, unobserved: Collection[str] = ()) -> dict[Factor, list[Any]]:
        """Add and return the levels in more rows, except those that read an unobserved column."""
        found = {}
        for factor in self._formula.factors:
            if factor.text in self._levels and set(factor.names).isdisjoint(unobserved):
                value = evaluate(factor, rows, self._state)
                if isinstance(value, Labels):
                    found[factor] = value.levels
                    self._levels[factor.text].update(dict.fromkeys(value.levels))
        self._check_width()
        return found

    def coding(self) -> Coding:
        formula = self._formula
        levels = [self._sorted(text) for text in self._levels]
        terms = [[factor.expr for factor in term.factors] for term in formula.terms]
        key = repr((terms, formula.constant, formula.factors, self._widths, levels))
        if (found := _STRUCTURES.get(key)) is None:
            if len(_STRUCTURES) >= _MOST_STRUCTURES:
                _STRUCTURES.clear()
            found = _STRUCTURES[key] = self._structure()
        return replace(found, state=self._state)

    def _structure(self) -> Coding:
        spec = self._specify()
        factors = {factor.text: factor for factor in self._formula.factors}
        blocks = []
        for term in spec.structure:
            names = list(term.columns)
            # formulaic's own scale is squared where a categorical stands in for the constant.
            scale = math.prod(float(f.expr) for f in term.term.factors if f.expr not in factors)
            for scoped in term.scoped_terms:
                made = [self._part(factors[f.factor.expr], f.reduced, spec) for f in scoped.factors]
                width = math.prod(width for _, width in made)
                own, names = tuple(names[:width]), names[width:]
                if width and (made or self._formula.constant):
                    blocks.append(Block(own, tuple(part for part, _ in made), float(scale)))
        levels = {text: tuple(spec.encoder_state[text][1]["categories"]) for text in self._levels}
        for text, found in levels.items():
            if len(found) == 1 and not any(p.factor.text == text for b in blocks for p in b.parts):
                raise DataError(
                    f"The term {text!r} has the single level {found[0]!r}, so it has no effect "
                    "to estimate. Leave it out of the formula."
                )
        coding = Coding(tuple(blocks), levels, {})
        for name, count in Counter(coding.names).items():
            if count > 1:
                one = "the constant" if name == "Intercept" else "a term"
                raise DataError(
                    f"In the formula {self._formula.text!r}, {one} and a column are both called "
                    f"{name!r}. Rename the column."
                )
        return coding

    def _specify(self) -> Any:
        formula = self._formula
        values = {f.text: compute(f, self._first, self._state) for f in formula.factors}
        for text, value in values.items():
            if text in self._levels and type(value) is np.ndarray:
                values[text] = pd.Series(value, dtype=object)
        terms = [
            Term(
                ParsedFactor(f.expr, eval_method="lookup") if f.expr in values else f
                for f in term.factors
            )
            for term in formula.terms
        ]
        encoders = {
            text: (ParsedFactor.Kind.CATEGORICAL, {"categories": self._sorted(text)})
            for text in self._levels
        }
        spec = formulaic.ModelSpec(
            formula=formulaic.Formula(terms, _ordering="none"),
            output="numpy",
            na_action="ignore",
            encoder_state=encoders,
        )
        try:
            # The row's values do not matter here, and a wrong level is named when it is coded.
            with _FILTERS, warnings.catch_warnings(action="ignore"):
                return spec.get_model_matrix(pd.DataFrame(index=[0]), context=values).model_spec
        except Exception as error:  # contrasts are the user's code
            cause = first_line(error)
            raise DataError(f"The formula {formula.text!r} cannot be coded: {cause}") from error

    def _part(self, factor: Factor, reduced: bool, spec: Any) -> tuple[Part, int]:
        columns = tuple(factor.columns(self._first.frame.columns))
        if factor.text in self._levels:
            contrasts = spec.encoder_state[factor.text][1]["contrasts"]
            if reduced and len(contrasts.levels) == 1:
                return Part(factor, columns), 0
            coded = contrasts.get_coding_matrix(reduced_rank=reduced, sparse=True)
            matrix = sparse.csr_array(coded, dtype=np.float64)
            return Part(factor, columns, matrix), matrix.shape[1]
        width = self._widths[factor.text]
        # A spline basis that spans the constant gives up its first column to it.
        kept = tuple(range(1, width)) if reduced else None
        return Part(factor, columns, kept=kept), width - reduced

    def _sorted(self, text: str) -> list[Any]:
        seen, order = self._levels[text], self._orders[text]
        try:
            return [level for level in order if level in seen] + sorted(seen.keys() - order)
        except TypeError as error:
            raise DataError(
                f"The levels of {text!r} are of mixed types. Give the column one type everywhere."
            ) from error

    def _check_width(self) -> None:
        counts = {text: len(levels) for text, levels in self._levels.items()}
        self._formula.check_width(self._widths | counts)
