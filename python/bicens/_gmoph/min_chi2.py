"""The minimum chi-square estimator: An's (18)–(28), with the errors' full covariance."""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.reading import Reading
from bicens._errors import DataError
from bicens._gmoph.breaks import how_to_group
from bicens._gmoph.contingency import cell_counts, covariate_cells, grid_cells
from bicens._gmoph.mle import Solution, maximise_over
from bicens._gmoph.model import ParameterIndex, ShockModel
from bicens._gmoph.sample import SHOCKS, PairSample
from bicens._inference.newton import Derivatives
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import whitener
from bicens._runtime.cautions import caution
from bicens._runtime.options import option
from bicens._sample.design import Design

# Each covariate cell has a covariance matrix with about this to the fourth power entries.
MOST_BREAKS = 40
_MOST_REGRESSOR_CELLS = 100_000_000
_MANY_DROPPED = 0.1


@dataclass(frozen=True)
class ChiSquare:
    statistic: float
    df: int
    n_equations: int
    n_dropped: int


@dataclass(frozen=True)
class _Equations:
    """Each says that a signed sum of log survivals is one shock's hazard over one piece."""

    signs: Floats
    """Equations × the (m + 1)² points of the grid."""
    shocks: Ints
    pieces: Ints


def minimise_chi_square(
    sample: PairSample, reading: Reading, model: ShockModel, max_iter: int
) -> tuple[Solution, ChiSquare]:
    layout = model.layout
    counts, squares, first_rows = _tabulate(sample, reading, layout)
    equations = _equations(len(layout.pieces))
    blocks = [
        _whitened(equations, table, squared, _regressors(equations, layout, sample.matrices, row))
        for table, squared, row in zip(counts, squares, first_rows, strict=True)
    ]
    stacked = np.concatenate(blocks)
    regressors, outcomes = stacked[:, :-1], stacked[:, -1]
    _refuse_empty_pieces(regressors, layout)

    def objective(parameters: Floats) -> Derivatives:
        logs, jacobian = _log_increments(parameters, layout)
        residuals, slopes = outcomes - regressors @ logs, regressors @ jacobian
        gradient, hessian = residuals @ slopes, -slopes.T @ slopes
        for levels in layout.levels:  # the bend of the log, without which steps in logs fall short
            hessian[levels, levels] -= np.diag(gradient[levels] / parameters[levels])
        return Derivatives(-float(residuals @ residuals) / 2, gradient, hessian)

    start = np.linalg.lstsq(regressors, outcomes, rcond=None)[0].astype(np.float64)
    for levels, baseline in zip(layout.levels, layout.baselines, strict=True):
        start[levels], start[baseline.stop - 1] = np.exp(start[levels]), 0
    size = sample.size * sample.per_weight
    solution = maximise_over(objective, model, model.start_near(start), size, max_iter=max_iter)
    possible = len(counts) * len(equations.signs)
    dropped = possible - len(outcomes)
    if dropped > _MANY_DROPPED * possible:
        caution(
            f"{dropped:,} of the {possible:,} minimum chi-square equations were dropped because "
            f"their cells are empty, so the rest rely on few pairs. Use {_mle()}."
        )
    df = len(outcomes) - int(np.linalg.matrix_rank(solution.maximum.derivatives.hessian))
    return solution, ChiSquare(max(-2 * solution.loglik, 0.0), df, len(outcomes), dropped)


def _tabulate(
    sample: PairSample, reading: Reading, layout: ParameterIndex
) -> tuple[Floats, Floats, Ints]:
    """For each covariate cell: weights and their squares on the grid, and one of its rows."""
    pieces = layout.pieces
    if len(pieces) > MOST_BREAKS:
        raise DataError(
            f"Minimum chi-square takes at most {MOST_BREAKS} breaks, not {len(pieces)}. "
            f"Group the times more coarsely, or use {_mle()}."
        )
    cells = grid_cells(sample.rectangles, pieces)
    if (cells < 0).any():
        axis, at = np.argwhere(cells < 0)[0]
        left, right = sample.rectangles.left[axis, at], sample.rectangles.right[axis, at]
        seen = f"the exact time {left:g}" if left == right else f"({max(left, 0):g}, {right:g}]"
        raise DataError(
            "Minimum chi-square needs every time in one interval between breaks, or beyond the "
            f"last, but {reading.axes[axis]} has {seen}. Use {_mle()}, which takes any times. "
            "If "
            f"they are exact, and none is censored before the last break, you can {how_to_group()}."
        )
    groups, first_rows = covariate_cells(sample)
    pairs, least = sample.size * sample.per_weight, max((len(pieces) + 1) ** 2, 10)
    if pairs < least * len(first_rows):
        raise DataError(
            f"Minimum chi-square needs many pairs for each value of the covariates, at least "
            f"{least} on average, but {pairs:,.0f} pairs have {len(first_rows):,} values. "
            f"{_finest_term(sample, reading)}Use {_mle()}, or bin covariates and times more "
            "coarsely."
        )
    if least * len(first_rows) * layout.size > _MOST_REGRESSOR_CELLS:
        raise DataError(
            f"The covariates take {len(first_rows):,} values, which makes too many minimum "
            f"chi-square equations to hold. {_finest_term(sample, reading)}Use {_mle()}."
        )
    design, n_pieces = sample.design, len(pieces)
    return (
        cell_counts(sample, cells, n_pieces, groups, design.weights),
        cell_counts(sample, cells, n_pieces, groups, design.squares),
        first_rows,
    )


def _mle() -> str:
    return option("method", "mle")


def _finest_term(sample: PairSample, reading: Reading) -> str:
    """Return a sentence that names the term with the most distinct values, if there is any."""
    counts = {}
    shocks = zip(reading.codings, reading.standardisers, sample.matrices, strict=True)
    for coding, standardiser, matrix in shocks:
        for term, name in enumerate(coding.names):
            counts[name] = len(np.unique(standardiser.original(matrix, term)))
    finest = max(counts, key=counts.__getitem__, default=None)
    return "" if finest is None else f"The term {finest!r} alone has {counts[finest]:,}. "


def _equations(m: int) -> _Equations:
    listed = []
    for i in range(1, m + 1):
        listed += [(0, i, [(i - 1, j)], [(i, j)]) for j in range(i, m + 1)]
        listed += [(1, i, [(j, i - 1)], [(j, i)]) for j in range(i, m + 1)]
        listed.append((2, i, [(i, i), (i - 1, i - 1)], [(i - 1, i), (i, i - 1)]))
    signs = np.zeros((len(listed), m + 1, m + 1))
    for row, (_, _, plus, minus) in zip(signs, listed, strict=True):
        row[tuple(zip(*plus, strict=True))], row[tuple(zip(*minus, strict=True))] = 1, -1
    shocks, pieces = np.array([(shock, i - 1) for shock, i, _, _ in listed]).T
    return _Equations(signs.reshape(len(listed), -1), shocks, pieces)


def _regressors(
    equations: _Equations, layout: ParameterIndex, matrices: tuple[Floats, ...], row: int
) -> Floats:
    matrix = np.zeros((len(equations.signs), layout.size))
    for shock, covariates in enumerate(matrices):
        (own,) = np.nonzero(equations.shocks == shock)
        matrix[own, layout.coefficients[shock]] = covariates[:, row]
        matrix[own, layout.levels[shock].start + equations.pieces[own]] = 1
    return matrix


def _whitened(equations: _Equations, counts: Floats, squares: Floats, regressors: Floats) -> Floats:
    """One covariate cell's regressors and then outcome, with uncorrelated errors of variance 1."""
    beyond = counts[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1].ravel()
    at_risk = np.where(beyond > 0, beyond, 1)
    hazards = equations.signs @ np.log(at_risk)
    defined = (np.abs(equations.signs) @ (beyond == 0) == 0) & (hazards > 1e-12)
    # A pair in grid cell (i, j) adds to every risk set up to (i, j). Summing its squared influence
    # gives Cov(log S_ab, log S_cd) = (S_max(a,c),max(b,d) / (S_ab S_cd) − 1) / N.
    by_risk_set = equations.signs[defined] / at_risk / hazards[defined, None]
    influence = by_risk_set.reshape(-1, *counts.shape).cumsum(axis=1).cumsum(axis=2)
    cells = Design.of_sums(counts.ravel(), squares.ravel())
    whitening = whitener(score_covariance([influence.reshape(-1, counts.size).T], cells))
    rows: Floats = np.column_stack([regressors[defined], np.log(hazards[defined])])
    return whitening @ rows


def _refuse_empty_pieces(regressors: Floats, layout: ParameterIndex) -> None:
    for shock, levels in zip(SHOCKS, layout.levels, strict=True):
        if (empty := ~regressors[:, levels].any(axis=0)).any():
            raise DataError(
                f"Minimum chi-square has no equation for the shock {shock!r} in the interval "
                f"{layout.pieces.name(int(empty.argmax()))}: no pair outlasted it, or the hazard "
                f"there is estimated at zero or less. Use {_mle()}, or coarser groups."
            )


def _log_increments(parameters: Floats, layout: ParameterIndex) -> tuple[Floats, Floats]:
    """The parameters in which the equations are linear, and their derivatives."""
    logs, jacobian = parameters.copy(), np.eye(layout.size)
    for shock, (levels, baseline) in enumerate(zip(layout.levels, layout.baselines, strict=True)):
        increments = layout.hazards(parameters, shock, layout.pieces.spans)
        logs[levels] = np.log(increments.values)
        jacobian[levels, baseline] = (increments.jacobian / increments.values).T
    return logs, jacobian
