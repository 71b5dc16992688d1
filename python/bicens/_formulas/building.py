"""Learn a formula's coding from the data: its levels, its transforms' state, and its columns.

formulaic decides the columns and their names from a single row. coding.py then builds them, which
keeps dummies sparse and fast, and lets errors name a row.

A *factor* is a column or a piece of code, and a *level* is a value of a categorical factor. A
*transform* is a function such as center() or bs(), and its *state* is what it learned from the
fitted rows. A *block* is a run of the matrix's columns, made by multiplying the columns of its
*parts*, of which it has one for each factor.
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
from bicens._frames.numbering import THE_DATA, within_rows
from bicens._frames.numbers import check_categories
from bicens._frames.rows import Rows

# Transforms learn from rows repeated by their weights. To bound the memory, weights that sum to
# more than this are scaled down and rounded up, and so are fractional weights.
_MOST_REPEATED = 10_000_000
# Asking formulaic for the columns would dominate each of many small fits of one formula, so the
# answers for a few formulas are kept.
_STRUCTURES: dict[str, Coding] = {}
_MOST_STRUCTURES = 64
# Two threads that swapped the warning filters at once could leave all warnings off for good.
_WARNING_FILTERS_LOCK = threading.Lock()


def build_coding(formula: Formula, rows: Rows, repeats: Floats | None = None) -> Coding:
    """Learn the coding of a formula from complete rows, each of which counts `repeats` times."""
    state: State = {}
    for factor in formula.factors:
        if factor.is_stateful:
            fit_transforms(factor, rows, state, repeats)
    return CodingBuilder(formula, rows, state).coding()


def fit_transforms(factor: Factor, rows: Rows, state: State, repeats: Floats | None) -> None:
    """Add to `state` what the factor's transforms learn from rows that count `repeats` times."""
    rows = replace(rows, frame=rows.frame.select(factor.columns(rows.frame.columns)))
    if repeats is not None:
        total = repeats.sum()
        if total > _MOST_REPEATED or (repeats % 1).any():
            new_total = max(_MOST_REPEATED / 10, len(rows))
            repeats = np.ceil(repeats * (new_total / total))
        copies = np.repeat(np.arange(len(rows)), repeats.astype(np.int64))
        rows = Rows(rows.frame[copies], rows.index[copies], rows.sample)
    evaluate(factor, rows, state)


class CodingBuilder:
    """A CodingBuilder collects each factor's levels from chunks of rows, and makes a Coding."""

    def __init__(self, formula: Formula, rows: Rows, state: State) -> None:
        """Find each factor's levels or number of columns in the first rows.

        `state` holds what the transforms have learned already.
        """
        self._formula = formula
        self._state = state
        self._levels: dict[str, dict[Any, None]] = {}
        self._orders: dict[str, Sequence[Any]] = {}
        self._widths: dict[str, int] = {}
        self._first_row = Rows(rows.frame.head(1), rows.index[:1], rows.sample)
        for factor in formula.factors:
            value = evaluate(factor, rows, self._state)
            if isinstance(value, Labels):
                if not factor.is_code and rows.frame.schema[factor.text] == pl.String:
                    with within_rows({THE_DATA: rows.index}, rows.sample):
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
        """Return whether any factor is categorical, so that more rows may bring new levels."""
        return bool(self._levels)

    def see(self, rows: Rows, unobserved: Collection[str] = ()) -> dict[Factor, list[Any]]:
        """Add the levels that occur in more rows, and return them for each factor.

        A factor that reads one of the `unobserved` columns is skipped.
        """
        levels_in_rows = {}
        for factor in self._formula.factors:
            if factor.text in self._levels and set(factor.names).isdisjoint(unobserved):
                value = evaluate(factor, rows, self._state)
                if isinstance(value, Labels):
                    levels_in_rows[factor] = value.levels
                    self._levels[factor.text].update(dict.fromkeys(value.levels))
        self._check_width()
        return levels_in_rows

    def coding(self) -> Coding:
        """Return the coding for all the levels seen so far."""
        formula = self._formula
        levels = [self._sorted_levels(text) for text in self._levels]
        terms = [[factor.expr for factor in term.factors] for term in formula.terms]
        key = repr((terms, formula.constant, formula.factors, self._widths, levels))
        structure = _STRUCTURES.get(key)
        if structure is None:
            if len(_STRUCTURES) >= _MOST_STRUCTURES:
                _STRUCTURES.clear()
            structure = self._structure()
            _STRUCTURES[key] = structure
        return replace(structure, state=self._state)

    def _structure(self) -> Coding:
        """Return the blocks and levels as a Coding without a state, once they are checked."""
        spec = self._model_spec()
        blocks = self._blocks(spec)
        levels = {text: tuple(spec.encoder_state[text][1]["categories"]) for text in self._levels}
        coded_factors = {part.factor.text for block in blocks for part in block.parts}
        for text, factor_levels in levels.items():
            if len(factor_levels) == 1 and text not in coded_factors:
                raise DataError(
                    f"The term {text!r} has the single level {factor_levels[0]!r}, so it has no "
                    "effect to estimate. Leave it out of the formula."
                )
        coding = Coding(tuple(blocks), levels, {})
        for name, count in Counter(coding.names).items():
            if count > 1:
                other = "the constant" if name == "Intercept" else "a term"
                raise DataError(
                    f"In the formula {self._formula.text!r}, {other} and a column are both called "
                    f"{name!r}. Rename the column."
                )
        return coding

    def _blocks(self, spec: Any) -> list[Block]:
        """Return a block for each product of coded factors in formulaic's specification.

        formulaic splits a term into "scoped terms", in which each factor has either full or
        reduced rank, so that no column is redundant.
        """
        factors = {factor.text: factor for factor in self._formula.factors}
        blocks = []
        for term in spec.structure:
            remaining_names = list(term.columns)
            # formulaic's own scale is squared where a categorical stands in for the constant.
            numbers = [factor.expr for factor in term.term.factors if factor.expr not in factors]
            scale = float(math.prod(map(float, numbers)))
            for scoped_term in term.scoped_terms:
                parts = []
                width = 1
                for scoped in scoped_term.factors:
                    part, part_width = self._part(factors[scoped.factor.expr], scoped.reduced, spec)
                    parts.append(part)
                    width *= part_width
                names = tuple(remaining_names[:width])
                remaining_names = remaining_names[width:]
                # The block without parts is the constant.
                if width and (parts or self._formula.constant):
                    blocks.append(Block(names, tuple(parts), scale))
        return blocks

    def _model_spec(self) -> Any:
        """Have formulaic code the first row with all the levels, and return its specification."""
        formula = self._formula
        values = {
            factor.text: compute(factor, self._first_row, self._state) for factor in formula.factors
        }
        for text, value in values.items():
            if text in self._levels and type(value) is np.ndarray:
                values[text] = pd.Series(value, dtype=object)
        # The factors are computed already, so formulaic only looks their values up.
        terms = [
            Term(
                ParsedFactor(factor.expr, eval_method="lookup") if factor.expr in values else factor
                for factor in term.factors
            )
            for term in formula.terms
        ]
        encoders = {
            text: (ParsedFactor.Kind.CATEGORICAL, {"categories": self._sorted_levels(text)})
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
            with _WARNING_FILTERS_LOCK, warnings.catch_warnings(action="ignore"):
                return spec.get_model_matrix(pd.DataFrame(index=[0]), context=values).model_spec
        except Exception as error:  # Contrasts are the user's code, and may raise anything.
            cause = first_line(error)
            raise DataError(f"The formula {formula.text!r} cannot be coded: {cause}") from error

    def _part(self, factor: Factor, reduced: bool, spec: Any) -> tuple[Part, int]:
        """Return a factor's part of a block, and its number of columns.

        A factor that is `reduced` gives up one column, because earlier terms span the constant.
        """
        columns = tuple(factor.columns(self._first_row.frame.columns))
        if factor.text in self._levels:
            contrasts = spec.encoder_state[factor.text][1]["contrasts"]
            if reduced and len(contrasts.levels) == 1:
                return Part(factor, columns), 0
            coded = contrasts.get_coding_matrix(reduced_rank=reduced, sparse=True)
            matrix = sparse.csr_array(coded, dtype=np.float64)
            return Part(factor, columns, matrix), matrix.shape[1]
        width = self._widths[factor.text]
        if not reduced:
            return Part(factor, columns), width
        # A spline basis that spans the constant gives up its first column to it.
        return Part(factor, columns, kept=tuple(range(1, width))), width - 1

    def _sorted_levels(self, text: str) -> list[Any]:
        """Return a factor's levels: first those in the user's order, and then the rest sorted."""
        seen = self._levels[text]
        order = self._orders[text]
        try:
            return [level for level in order if level in seen] + sorted(seen.keys() - order)
        except TypeError as error:
            raise DataError(
                f"The levels of {text!r} are of mixed types. Give the column one type everywhere."
            ) from error

    def _check_width(self) -> None:
        """Refuse the formula if the levels seen so far make too many columns."""
        counts = {text: len(levels) for text, levels in self._levels.items()}
        self._formula.check_width(self._widths | counts)
