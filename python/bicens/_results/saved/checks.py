"""These checks keep a record in a file from running code, or from crashing compiled code.

The Rust core and SciPy trust the shapes of the arrays that they are given, and the positions in
them. So the records that hold such arrays must agree with themselves before anything is computed.

A *record* is one of bicens' objects as rebuilt from a file, and its *tag* is the fixed name of its
class in `tags.py`. Model-free fits hold times as *atoms*: atom 2k is the k-th distinct limit on an
axis, and atom 2k + 1 is the gap after it. A rectangle has a half-open range of atoms, start to end,
on each axis.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bicens._inference.design_variance import n_sums
from bicens._results.no_rows import NoRows
from bicens._results.plain_values import MOST_SIDE, fields_of
from bicens._results.saved.archive import Damaged


def check_term(tag: str, value: Any) -> None:
    """Raise a DataError if a record is a formula's factor whose code is not known to be safe."""
    if tag == "formula factor" and value.is_code:
        # The import waits, because it brings pandas and formulaic.
        from bicens._formulas.safe_terms import check_safe

        check_safe(value.text, row_wise=bool(value.row_wise))


def check_shapes(tag: str, value: Any) -> None:
    """Refuse a record whose arrays disagree in shape, or hold positions that do not exist."""
    if tag not in _IS_CONSISTENT:
        return
    # A fit without its rows has nothing to compare them with, but a distribution keeps its masses.
    lacks_rows = any(isinstance(field, NoRows) for field in fields_of(value).values())
    if lacks_rows and tag != "distribution":
        return
    if not _IS_CONSISTENT[tag](value):
        raise Damaged(f"the arrays of its {tag!r} do not agree with each other")


def _has_shape(array: Any, *shape: int | None, dtype: type = np.float64) -> bool:
    """Return whether a value is an array of this type and shape. A side of None may be any."""
    if not isinstance(array, np.ndarray) or not np.issubdtype(array.dtype, dtype):
        return False
    return array.ndim == len(shape) and all(
        wanted in (None, side) for side, wanted in zip(array.shape, shape, strict=True)
    )


def _are_positions(array: Any, length: int | None, stop: int) -> bool:
    """Return whether a value is a vector of this length, of integers from 0 to `stop` − 1."""
    return _has_shape(array, length, dtype=np.integer) and bool(
        ((array >= 0) & (array < stop)).all()
    )


def _are_spans(spans: Any) -> bool:
    """Return whether a value is a non-empty array of rectangles × axes × 2, with start < end."""
    if not _has_shape(spans, None, None, 2, dtype=np.uint32) or spans.size == 0:
        return False
    return bool((spans[:, :, 0] < spans[:, :, 1]).all())


def _lie_on(spans: Any, axes: Any) -> bool:
    """Return whether rectangles have a side for each axis, and end within that axis's atoms."""
    n_atoms = [2 * len(axis.values) - 1 for axis in axes]
    return spans.shape[1] == len(axes) and bool((spans[:, :, 1] <= n_atoms).all())


def _axis(axis: Any) -> bool:
    """Return whether an axis has increasing limits from −∞ to ∞."""
    limits = axis.values
    if not _has_shape(limits, None) or len(limits) < 2:
        return False
    return bool(limits[0] == -np.inf and limits[-1] == np.inf and (limits[1:] >= limits[:-1]).all())


def _ranked_sample(sample: Any) -> bool:
    """Return whether a sample has a count and a weight for each of its rectangles.

    Under delayed entry, each must also have an entry atom that comes before the rectangle's end.
    """
    if not _are_spans(sample.rows):
        return False
    n_rows = len(sample.rows)
    if sample.entry is not None:
        if not _has_shape(sample.entry, n_rows, dtype=np.uint32):
            return False
        if (sample.entry >= sample.rows[:, 0, 1]).any():
            return False
    return _has_shape(sample.counts, n_rows) and _has_shape(sample.weights, n_rows)


def _masses(estimate: Any) -> bool:
    """Return whether an estimate has a mass for each of its regions."""
    return _are_spans(estimate.regions) and _has_shape(estimate.masses, len(estimate.regions))


def _sample_on_axes(fitted: Any) -> bool:
    """Return whether a model-free fit's rectangles end within the atoms of its axes.

    If the fit keeps a sampling design, each row of that design must also point to a rectangle that
    exists.
    """
    sample = fitted.sample
    if isinstance(sample, NoRows):
        return True
    units = fitted.units
    if units is not None and not _are_positions(units.rows, len(units.design), len(sample.rows)):
        return False
    return _lie_on(sample.rows, fitted.axes)


def _distribution(fitted: Any) -> bool:
    """Return whether a nonparametric MLE's regions and rows lie on its axes."""
    return _lie_on(fitted.estimate.regions, fitted.axes) and _sample_on_axes(fitted)


def _design(design: Any) -> bool:
    """Return whether a sampling design's weights, clusters and strata have a value for each row.

    Each row's cluster, or its stratum if there are no clusters, must also exist in the design's
    sampling scheme.
    """
    if not _has_shape(design.counts, None, dtype=np.number):
        return False
    n_rows = len(design.counts)
    columns = (design.sampling_weights, design.clusters, design.strata)
    if design.replicates is not None and not _has_shape(design.replicates, None, n_rows):
        return False
    has_groups = design.groups is not None and n_rows > 0
    if has_groups and not _are_positions(design.groups, n_rows, n_sums(design.scheme)):
        return False
    return all(column is None or _has_shape(column, n_rows, dtype=np.number) for column in columns)


def _scheme(scheme: Any) -> bool:
    """Return whether a sampling scheme gives each cluster a stratum that exists.

    With two-way clustering, each cell must have a valid cluster in both clusterings.
    """
    n_clusters = scheme.n_clusters
    strata = scheme.cluster_strata
    if strata is not None and not _are_positions(strata, n_clusters, len(scheme.stratum_sizes)):
        return False
    return all(_are_positions(codes, n_clusters, MOST_SIDE) for codes in scheme.crossed or ())


def _rectangles(rectangles: Any) -> bool:
    """Return whether rectangles have as many right limits as left ones."""
    left = rectangles.left
    return _has_shape(left, None, None) and _has_shape(rectangles.right, *left.shape)


def _duration_sample(sample: Any) -> bool:
    """Return whether a regression's covariates, strata, entries and design agree with its times.

    All must have the same number of units, which are the subjects or pairs that were fitted.
    """
    shape = sample.limits.left.shape
    n_units = shape[1]
    for part in sample.regressors:
        has_strata = _has_shape(part.strata, n_units, dtype=np.integer)
        if not (has_strata and _has_shape(part.covariates, None, n_units)):
            return False
    has_entries = sample.entry is None or _has_shape(sample.entry, *shape)
    return has_entries and len(sample.design) == n_units


def _pair_sample(sample: Any) -> bool:
    """Return whether a `gmoph` sample's rows are divided among its rectangles without a gap.

    `run_starts` holds the first row of each rectangle and then the number of rows, so it must rise
    from 0 to that number. Each matrix of covariates must have a column for each row.
    """
    starts = sample.run_starts
    n_rows = len(sample.design)
    if not _are_positions(starts, len(sample.rectangles) + 1, n_rows + 1):
        return False
    are_runs = starts[0] == 0 and starts[-1] == n_rows and (starts[1:] >= starts[:-1]).all()
    return bool(are_runs) and all(_has_shape(matrix, None, n_rows) for matrix in sample.matrices)


def _subspace(subspace: Any) -> bool:
    """Return whether the offset and basis in β = offset + basis × θ have equally many rows."""
    offset = subspace.offset
    return _has_shape(offset, None) and _has_shape(subspace.basis, len(offset), None)


def _cox_estimate(estimate: Any) -> bool:
    """Return whether a Cox estimate's arrays have as many coefficients as its constraints do."""
    size = len(estimate.subspace.offset)
    return _has_shape(estimate.parameters, size) and _has_directions(estimate.directions, size)


def _margin_estimate(estimate: Any) -> bool:
    """Return whether an `icreg` or `copula` estimate has as many parameters as its model does."""
    size = estimate.model.layout.size
    return _has_shape(estimate.parameters, size) and _has_directions(estimate.directions, size)


def _has_directions(directions: Any, size: int) -> bool:
    """Return whether both matrices of directions have `size` rows, one for each parameter.

    Their columns are changes in the parameters: `determined` has those that the data identify, and
    `flat` those along which the log-likelihood is constant.
    """
    if isinstance(directions, NoRows):
        return True
    return bool(directions.determined.shape[0] == directions.flat.shape[0] == size)


def _coding(coding: Any) -> bool:
    """Return whether each matrix of contrasts has a row for each level of its factor."""
    parts = (part for block in coding.blocks for part in block.parts)
    return all(
        part.contrasts is None or part.contrasts.shape[0] == len(coding.levels[part.factor.text])
        for part in parts
    )


def _spline(spline: Any) -> bool:
    """Return whether a spline has two or more knots in order, and a degree that SciPy takes."""
    knots = spline.knots
    if not _has_shape(knots, None) or len(knots) < 2:
        return False
    return spline.degree in range(1, 6) and bool((knots[1:] >= knots[:-1]).all())


def _steps(steps: Any) -> bool:
    """Return whether each step of a baseline has a start and an end."""
    return _has_shape(steps.starts, None) and _has_shape(steps.ends, len(steps.starts))


# By tag, the test that a record must pass. The records within it have passed theirs by then.
_IS_CONSISTENT: dict[str, Callable[[Any], bool]] = {
    "axis": _axis,
    "ranked sample": _ranked_sample,
    "masses": _masses,
    "distribution": _distribution,
    "dabrowska surface": _sample_on_axes,
    "design": _design,
    "scheme": _scheme,
    "gmoph sample": _pair_sample,
    "gmoph constraints": _subspace,
    "cox estimate": _cox_estimate,
    "margin estimate": _margin_estimate,
    "rectangles": _rectangles,
    "margin sample": _duration_sample,
    "coding": _coding,
    "spline": _spline,
    "steps": _steps,
}
