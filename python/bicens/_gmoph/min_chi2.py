"""This module has the minimum chi-square estimator of An (1996), equations (18) to (28).

For each value of the covariates, certain ratios of survival probabilities on the grid depend on one
shock in one piece. The log(−log) of such a ratio is xβ plus the log of that piece's increment.
These linear equations are fitted by generalised least squares. Unlike the paper, this uses the full
covariance of their errors, since they share risk sets.

The grid is the m breaks, and a piece is the interval between two consecutive ones. A piece's
increment is the baseline hazard integrated over it, and its level is the parameter that multiplies
the hazard there. A covariate cell is the set of rows with the same values of all the covariates.
"""

from dataclasses import dataclass

import numpy as np

from bicens._arrays import Floats, Ints
from bicens._durations.reading import Reading
from bicens._errors import DataError
from bicens._gmoph.breaks import how_to_group
from bicens._gmoph.contingency import cell_counts, covariate_cells, grid_cells
from bicens._gmoph.exposures import COMMON
from bicens._gmoph.mle import Solution, maximise_over
from bicens._gmoph.model import ParameterIndex, ShockModel
from bicens._gmoph.sample import SHOCKS, PairSample
from bicens._inference.newton import Derivatives
from bicens._inference.sandwich import score_covariance
from bicens._inference.whitening import whitener
from bicens._runtime.cautions import caution
from bicens._runtime.options import option
from bicens._sample.design import Design

# The most breaks, m. The covariance of each covariate cell's equations has about m⁴ entries.
MOST_BREAKS = 40
# The most entries in the stacked equations' regressors, which bounds the memory used.
_MOST_REGRESSOR_CELLS = 100_000_000
# The user is warned if more than this share of the equations are dropped.
_MANY_DROPPED = 0.1


@dataclass(frozen=True)
class ChiSquare:
    """A ChiSquare holds the minimised statistic, and the numbers of equations used and dropped."""

    statistic: float
    df: int
    n_equations: int
    n_dropped: int


@dataclass(frozen=True)
class _Equations:
    """_Equations say that signed sums of log survivals each equal a shock's hazard in a piece."""

    signs: Floats
    """The sign of each log survival, as equations × the (m + 1)² points of the grid."""
    shocks: Ints
    """The shock of each equation."""
    pieces: Ints
    """The piece of each equation."""


def minimise_chi_square(
    sample: PairSample, reading: Reading, model: ShockModel, max_iter: int
) -> tuple[Solution, ChiSquare]:
    """Fit the model by minimum chi-square, and return the estimate with its statistic.

    With free baselines this is An's equation (28). Other forms are not linear in the log
    increments, so Newton's method maximises −χ²/2, starting from that unrestricted solution.
    """
    layout = model.layout
    counts, squares, first_rows = _tabulate(sample, reading, layout)
    equations = _equations(len(layout.pieces))
    blocks = [
        _whitened(equations, table, squared, _regressors(equations, layout, sample.matrices, row))
        for table, squared, row in zip(counts, squares, first_rows, strict=True)
    ]
    stacked = np.concatenate(blocks)
    regressors = stacked[:, :-1]
    outcomes = stacked[:, -1]
    _refuse_empty_pieces(regressors, layout)

    def objective(parameters: Floats) -> Derivatives:
        """Return −χ²/2 with its gradient and an approximate (Gauss–Newton) Hessian."""
        logs, jacobian = _log_increments(parameters, layout)
        residuals = outcomes - regressors @ logs
        slopes = regressors @ jacobian
        gradient = residuals @ slopes
        hessian = -slopes.T @ slopes
        # Without the second derivative of the log, steps on the log scale would fall short.
        for levels in layout.levels:
            hessian[levels, levels] -= np.diag(gradient[levels] / parameters[levels])
        return Derivatives(-float(residuals @ residuals) / 2, gradient, hessian)

    start = np.linalg.lstsq(regressors, outcomes, rcond=None)[0].astype(np.float64)
    for levels, baseline in zip(layout.levels, layout.baselines, strict=True):
        start[levels] = np.exp(start[levels])
        start[baseline.stop - 1] = 0
    size = sample.size * sample.per_weight
    solution = maximise_over(objective, model, model.start_near(start), size, max_iter=max_iter)
    n_possible = len(counts) * len(equations.signs)
    n_dropped = n_possible - len(outcomes)
    if n_dropped > _MANY_DROPPED * n_possible:
        caution(
            f"{n_dropped:,} of the {n_possible:,} minimum chi-square equations were dropped "
            f"because their cells are empty, so the rest rely on few pairs. Use {_mle_option()}."
        )
    df = len(outcomes) - int(np.linalg.matrix_rank(solution.maximum.derivatives.hessian))
    return solution, ChiSquare(max(-2 * solution.loglik, 0.0), df, len(outcomes), n_dropped)


def _tabulate(
    sample: PairSample, reading: Reading, layout: ParameterIndex
) -> tuple[Floats, Floats, Ints]:
    """Count the pairs on the grid, after refusing data that the method cannot take.

    Return the sums of the weights and of their squares, each as covariate cells × first interval ×
    second interval, and one row of each covariate cell.
    """
    pieces = layout.pieces
    if len(pieces) > MOST_BREAKS:
        raise DataError(
            f"Minimum chi-square takes at most {MOST_BREAKS} breaks, not {len(pieces)}. "
            f"Group the times more coarsely, or use {_mle_option()}."
        )
    cells = grid_cells(sample.rectangles, pieces)
    if (cells < 0).any():
        axis, rectangle = np.argwhere(cells < 0)[0]
        left = sample.rectangles.left[axis, rectangle]
        right = sample.rectangles.right[axis, rectangle]
        seen = f"the exact time {left:g}" if left == right else f"({max(left, 0):g}, {right:g}]"
        raise DataError(
            "Minimum chi-square needs every time in one interval between breaks, or beyond the "
            f"last, but {reading.axes[axis]} has {seen}. Use {_mle_option()}, which takes any "
            "times. If they are exact, and none is censored before the last break, you can "
            f"{how_to_group()}."
        )
    groups, first_rows = covariate_cells(sample)
    n_pairs = sample.size * sample.per_weight
    fewest_per_cell = max((len(pieces) + 1) ** 2, 10)
    if n_pairs < fewest_per_cell * len(first_rows):
        raise DataError(
            f"Minimum chi-square needs many pairs for each value of the covariates, at least "
            f"{fewest_per_cell} on average, but {n_pairs:,.0f} pairs have {len(first_rows):,} "
            f"values. {_finest_term(sample, reading)}Use {_mle_option()}, or bin covariates and "
            "times more coarsely."
        )
    if fewest_per_cell * len(first_rows) * layout.size > _MOST_REGRESSOR_CELLS:
        raise DataError(
            f"The covariates take {len(first_rows):,} values, which makes too many minimum "
            f"chi-square equations to hold. {_finest_term(sample, reading)}Use {_mle_option()}."
        )
    design = sample.design
    n_pieces = len(pieces)
    return (
        cell_counts(sample, cells, n_pieces, groups, design.weights),
        cell_counts(sample, cells, n_pieces, groups, design.squares),
        first_rows,
    )


def _mle_option() -> str:
    """Name the option that asks for maximum likelihood, for a message."""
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
    """List An's equations (18) to (20) for a grid of m breaks. There are m(m + 2) of them."""
    # An entry has the shock, the piece, and the points whose log survivals are added or subtracted.
    listed = []
    for i in range(1, m + 1):
        piece = i - 1
        listed += [(0, piece, [(i - 1, j)], [(i, j)]) for j in range(i, m + 1)]
        listed += [(1, piece, [(j, i - 1)], [(j, i)]) for j in range(i, m + 1)]
        listed.append((COMMON, piece, [(i, i), (i - 1, i - 1)], [(i - 1, i), (i, i - 1)]))
    signs = np.zeros((len(listed), m + 1, m + 1))
    for equation, (_, _, added, subtracted) in zip(signs, listed, strict=True):
        for point in added:
            equation[point] = 1
        for point in subtracted:
            equation[point] = -1
    shocks, pieces = np.array([(shock, piece) for shock, piece, _, _ in listed]).T
    return _Equations(signs.reshape(len(listed), -1), shocks, pieces)


def _regressors(
    equations: _Equations, layout: ParameterIndex, matrices: tuple[Floats, ...], row: int
) -> Floats:
    """Return the right-hand sides of An's (23) to (25), as equations × parameters.

    An equation has the covariates of `row` under its shock's coefficients, and 1 under its piece.
    """
    matrix = np.zeros((len(equations.signs), layout.size))
    for shock, covariates in enumerate(matrices):
        (of_shock,) = np.nonzero(equations.shocks == shock)
        matrix[of_shock, layout.coefficients[shock]] = covariates[:, row]
        matrix[of_shock, layout.levels[shock].start + equations.pieces[of_shock]] = 1
    return matrix


def _whitened(equations: _Equations, counts: Floats, squares: Floats, regressors: Floats) -> Floats:
    """Return one covariate cell's equations, transformed to uncorrelated errors of variance 1.

    The columns are the regressors and then the outcome, which is the log of the empirical hazard.
    An equation is dropped if it has an empty risk set, no positive hazard, or no variance of its
    own.
    """
    beyond = counts[::-1, ::-1].cumsum(axis=0).cumsum(axis=1)[::-1, ::-1].ravel()
    at_risk = np.where(beyond > 0, beyond, 1)
    hazards = equations.signs @ np.log(at_risk)
    n_empty_risk_sets = np.abs(equations.signs) @ (beyond == 0)
    defined = (n_empty_risk_sets == 0) & (hazards > 1e-12)
    # A pair in grid cell (i, j) adds to every risk set up to (i, j). Summing its squared influence
    # gives Cov(log S_ab, log S_cd) = (S_max(a,c),max(b,d) / (S_ab S_cd) − 1) / N.
    by_risk_set = equations.signs[defined] / at_risk / hazards[defined, None]
    influence = by_risk_set.reshape(-1, *counts.shape).cumsum(axis=1).cumsum(axis=2)
    cells = Design.of_sums(counts.ravel(), squares.ravel())
    whitening = whitener(score_covariance([influence.reshape(-1, counts.size).T], cells))
    rows: Floats = np.column_stack([regressors[defined], np.log(hazards[defined])])
    return whitening @ rows


def _refuse_empty_pieces(regressors: Floats, layout: ParameterIndex) -> None:
    """Raise a DataError if no equation is left for some shock in some piece."""
    for shock, levels in zip(SHOCKS, layout.levels, strict=True):
        empty = ~regressors[:, levels].any(axis=0)
        if empty.any():
            raise DataError(
                f"Minimum chi-square has no equation for the shock {shock!r} in the interval "
                f"{layout.pieces.name(int(empty.argmax()))}: no pair outlasted it, or the hazard "
                f"there is estimated at zero or less. Use {_mle_option()}, or coarser groups."
            )


def _log_increments(parameters: Floats, layout: ParameterIndex) -> tuple[Floats, Floats]:
    """Return the parameters with log increments in place of the levels, and their Jacobian.

    The minimum chi-square equations are linear in the coefficients and the log increments.
    """
    logs = parameters.copy()
    jacobian = np.eye(layout.size)
    for shock, (levels, baseline) in enumerate(zip(layout.levels, layout.baselines, strict=True)):
        increments = layout.hazards(parameters, shock, layout.pieces.spans)
        logs[levels] = np.log(increments.values)
        jacobian[levels, baseline] = (increments.jacobian / increments.values).T
    return logs, jacobian
