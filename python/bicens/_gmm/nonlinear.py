"""This module evaluates and differentiates the user's moment function on rows with exact values.

The function is g(Z, θ), of a row Z and the parameters θ. Exact values are those that are not
recorded as censored. A row's kind says which sample it is in and where it lies relative to the
limits, `factors` has the multiplier of g for each kind, and a piece is a chunk of rows of one kind.
A moment's spread is √Σ weight × (factor × g)², summed over the rows.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.optimize import least_squares

from bicens._arrays import Floats
from bicens._errors import DataError, first_line
from bicens._gmm.constraints import FreeParameters
from bicens._gmm.moment_model import Coefficients
from bicens._gmm.moments import MomentFunction, Moments
from bicens._inference.least_squares import gauss_newton
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreColumns
from bicens._limited.linear import FirstStep
from bicens._limited.regions import RowKind
from bicens._limited.source import Piece

# The step of a central difference should change the moments by about this share of their size.
_RELATIVE_CHANGE = 1e-5
# A step is accepted if the change is within this factor of `_RELATIVE_CHANGE`, either way.
_ACCEPTED_RATIO = 30
# Each trial rescales the step by up to 1,000, so this many cover any sensible units.
_MOST_TRIAL_STEPS = 12


class _Evaluation(NamedTuple):
    """An _Evaluation caches a result with its θ, which the solver asks for repeatedly."""

    theta: bytes
    values: Floats


class NonlinearMoments:
    """NonlinearMoments is the MomentModel of `Moments`. It has one block, and θ is the user's.

    All the rows with exact values are held in one frame, so that an evaluation is one call of the
    user's function.
    """

    has_separate_errors = False

    def __init__(self, moments: Moments, columns: Sequence[str], tol: float, max_iter: int) -> None:
        """Prepare to call the user's functions on a frame with these `columns`."""
        self._user = moments
        self._columns = list(columns)
        self._tol = tol
        self._max_iter = max_iter
        self.parameters, self._start = moments._named_start()
        self.moments: list[list[str]] = []
        """The names of the moments, which are known once the first step has called the function."""
        self._steps = _RELATIVE_CHANGE * np.where(self._start == 0, 1, np.abs(self._start))
        """The step of each parameter's central difference, as it was last accepted."""
        self._spans: dict[Piece, slice] = {}
        """The rows of the frame that each piece occupies."""
        self._frame = pl.DataFrame()
        self._last_moments: _Evaluation | None = None
        self._last_derivatives: _Evaluation | None = None

    def add(self, piece: Piece) -> None:
        """Record which rows of the combined frame a piece will occupy."""
        start = sum(len(earlier.rows) for earlier in self._spans)
        self._spans[piece] = slice(start, start + len(piece.rows))

    def first_step(self, factors: Floats, near: Floats | None = None) -> FirstStep:
        """Estimate θ by least squares on the summed moments, each divided by its spread."""
        free = FreeParameters.unconstrained(len(self.parameters))
        return self.constrained_first_step(factors, free, near)

    def constrained_first_step(
        self, factors: Floats, free: FreeParameters, near: Floats | None
    ) -> FirstStep:
        """Take the first step in the free parameters, from `near` or else the user's start.

        A trust-region search copes with a poor start. The spreads are then computed again near
        the answer, and Gauss–Newton steps finish the search.
        """
        frames = [piece.rows.frame.select(self._columns) for piece in self._spans]
        self._frame = _concatenate(frames)
        start = self._start[free.positions] if near is None else near
        self._check_start(free.expand(start), len(free))
        if near is None:
            self._check_jacobian(free.expand(start), factors)
        root = self._inverse_spreads(free.expand(start), factors)
        if not len(free):
            return FirstStep(start, root)

        def residuals(point: Floats) -> Floats:
            """Return the summed moments, scaled by the current `root`."""
            return root @ (factors @ self.sums(free.expand(point)))

        def jacobian(point: Floats) -> Floats:
            """Return the derivative of the residuals, with 0 wherever it is not finite."""
            in_theta = root @ self.jacobian(free.expand(point), factors)
            return np.nan_to_num(in_theta, posinf=0, neginf=0) @ free.basis

        rough = least_squares(
            residuals,
            start,
            jacobian,
            x_scale="jac",
            ftol=1e-4,
            gtol=None,
            max_nfev=10 * self._max_iter,
        ).x
        root = self._inverse_spreads(free.expand(rough), factors)
        minimum = gauss_newton(residuals, jacobian, rough, self._tol, self._max_iter)
        return FirstStep(minimum.point, root, minimum.converged)

    def sums(self, theta: Floats) -> Floats:
        """Return Σ weight × g within each kind of row, kinds × moments."""
        return self._sum_by_kind(self._row_moments(theta))

    def jacobian(self, theta: Floats, factors: Floats) -> Floats:
        """Return the derivative of factors · sums(θ) in θ, moments × parameters."""
        if self._last_derivatives is None or self._last_derivatives.theta != theta.tobytes():
            if self._user.jacobian is None:
                by_parameter = self._central_differences(theta)
            else:
                by_parameter = self._user_derivatives(self._user.jacobian, theta)
            by_kind = np.stack([self._sum_by_kind(by_row) for by_row in by_parameter], axis=2)
            self._last_derivatives = _Evaluation(theta.tobytes(), by_kind)
        return np.tensordot(factors, self._last_derivatives.values, 1)

    def scores(self, piece: Piece, theta: Floats, factor: float) -> list[ScoreColumns]:
        """Return g in the rows of a piece, rows × moments, and the factor that multiplies it."""
        return [(Matrix(self._row_moments(theta)[self._spans[piece]]), factor)]

    def typical_scores(
        self, piece: Piece, theta: Floats, total: float
    ) -> list[tuple[Matrix, float]]:
        """Return g itself and a size of 1, since the errors cannot be separated from it."""
        return [(Matrix(self._row_moments(theta)[self._spans[piece]]), 1.0)]

    def in_terms(self, changes: Floats) -> Floats:
        """Return the changes as they are, since θ is already in the user's terms."""
        return changes

    def rounding_noise(self, factors: Floats) -> Floats:
        """Return 0 for each moment, since nothing is known of the function's rounding."""
        return np.zeros(len(self.moments[0]))

    def restore(self, theta: Floats, vcov: Floats) -> Coefficients:
        """Return θ and its covariance as they are, with the names of the parameters."""
        return Coefficients(self.parameters, theta, vcov)

    def _sum_by_kind(self, values: Floats) -> Floats:
        """Return the weighted sums of rows × moments within each kind of row, kinds × moments."""
        sums = np.zeros((len(RowKind), values.shape[1]))
        for piece, span in self._spans.items():
            sums[piece.kind] += piece.weights @ values[span]
        return sums

    def _row_weights(self, factors: Floats) -> Floats:
        """Return the weight of each row of the frame, times the factor of its kind."""
        return np.concatenate([piece.weights * factors[piece.kind] for piece in self._spans])

    def _inverse_spreads(self, theta: Floats, factors: Floats) -> Floats:
        """Return the diagonal matrix of 1 / √Σ weight × (factor × g)², moments × moments."""
        spreads = np.sqrt(self._row_weights(factors**2) @ self._row_moments(theta) ** 2)
        return np.diag(1 / np.where(spreads > 0, spreads, 1))

    def _row_moments(self, theta: Floats) -> Floats:
        """Return g in every row of the frame, rows × moments."""
        if self._last_moments is None or self._last_moments.theta != theta.tobytes():
            values = self._call(self._user.function, theta)
            if values.ndim not in (1, 2) or len(values) != self._frame.height:
                raise DataError(
                    f"The moment function must return a row for each of the frame's "
                    f"{self._frame.height:,} rows, not the shape {values.shape}. "
                    "Use np.column_stack, and do not average."
                )
            matrix = np.asfortranarray(values.reshape(len(values), -1))
            self._last_moments = _Evaluation(theta.tobytes(), matrix)
        return self._last_moments.values

    def _call(self, function: MomentFunction, theta: Floats) -> Floats:
        """Call one of the user's functions on copies of the frame and θ, and return an array."""
        try:
            result = function(self._frame.clone(), theta.copy())
        except pl.exceptions.ColumnNotFoundError as error:
            raise DataError(
                f"The moment function asked for a column that is not in both samples: "
                f"{first_line(error)}"
            ) from error
        try:
            return np.array(result.to_numpy() if hasattr(result, "to_numpy") else result, float)
        except (TypeError, ValueError) as error:
            raise DataError(
                f"The moment function must return an array of numbers, not {type(result).__name__}."
            ) from error

    def _user_derivatives(self, jacobian: MomentFunction, theta: Floats) -> Iterator[Floats]:
        """Yield the user's derivative of g in each parameter, rows × moments."""
        shape = (self._frame.height, len(self.moments[0]), len(theta))
        derivatives = self._call(jacobian, theta)
        if derivatives.squeeze().shape != tuple(size for size in shape if size != 1):
            raise DataError(
                "The jacobian must return rows × moments × parameters, "
                f"here {shape}, not {derivatives.shape}."
            )
        return iter(derivatives.reshape(shape).transpose(2, 0, 1))

    def _central_differences(self, theta: Floats) -> Iterator[Floats]:
        """Yield the numerical derivative of g in each parameter, rows × moments."""
        sizes = np.abs(self._row_moments(theta)).sum(axis=0)
        # A moment that is zero in every row must not decide the step.
        sizes[sizes == 0] = np.inf
        return (self._central_difference(theta, position, sizes) for position in range(len(theta)))

    def _central_difference(self, theta: Floats, position: int, sizes: Floats) -> Floats:
        """Return (g(θ + h) − g(θ − h)) / 2h for a step h in one parameter, rows × moments.

        The step is rescaled until it moves some moment by a suitable share of its size Σ |g|, which
        is in `sizes`. If no step does, as where g is flat or jumps, the derivative is zero.
        """
        step = self._steps[position]
        direction = np.eye(len(theta))[position]
        for _ in range(_MOST_TRIAL_STEPS):
            above = self._row_moments(theta + step * direction)
            change = above - self._row_moments(theta - step * direction)
            share = (np.abs(change).sum(axis=0) / sizes).max()
            if _RELATIVE_CHANGE / _ACCEPTED_RATIO < share < _RELATIVE_CHANGE * _ACCEPTED_RATIO:
                self._steps[position] = step
                return change / float(2 * step)
            step *= np.clip(_RELATIVE_CHANGE / share, 1e-3, 1e3) if np.isfinite(share) else 1e-3
        return np.zeros_like(change)

    def _check_start(self, start: Floats, n_free: int) -> None:
        """Name the moments, and refuse them if they are too few or not finite at the start."""
        values = self._row_moments(start)
        n_moments = values.shape[1]
        self.moments = [[f"moment {position}" for position in range(n_moments)]]
        if n_moments < n_free:
            parameters = "parameters" if n_free == len(start) else "free parameters"
            raise DataError(
                f"The moment function returns {n_moments} moments for {n_free} {parameters}. "
                f"There must be at least as many moments as {parameters}."
            )
        for piece, span in self._spans.items():
            piece.rows.refuse(
                ~np.isfinite((values[span] ** 2).sum(axis=1)),
                "The moment function",
                "gives a value that is not finite at the start",
                "Leave out rows with missing values, or start elsewhere.",
            )

    def _check_jacobian(self, start: Floats, factors: Floats) -> None:
        """Refuse a user's jacobian that is over 1% from central differences at the start.

        A wrong jacobian would give wrong standard errors without any other sign.
        """
        if self._user.jacobian is None:
            return
        weights = self._row_weights(factors)
        given = self.jacobian(start, factors)
        for position, by_row in enumerate(self._central_differences(start)):
            numerical = weights @ by_row
            scale = weights @ np.abs(by_row)
            # Where differences find nothing, the moments may be smooth only on average.
            is_wrong = (np.abs(given[:, position] - numerical) > 0.01 * scale) & (scale > 0)
            if is_wrong.any():
                moment = int(is_wrong.argmax())
                raise DataError(
                    f"The jacobian disagrees with the moment function: for moment {moment} and "
                    f"{self.parameters[position]!r} it sums to {given[moment, position]:.6g} at "
                    f"the start, and differences to {numerical[moment]:.6g}. Correct it, or leave "
                    "it out."
                )


def _concatenate(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Join the pieces' frames end to end. Categories that may be coded differently become text."""
    mixed = [
        name
        for name, dtype in frames[0].schema.items()
        if type(dtype) is pl.Categorical or any(frame.schema[name] != dtype for frame in frames)
    ]
    as_text = []
    for frame in frames:
        coded = [name for name in mixed if type(frame.schema[name]) in (pl.Categorical, pl.Enum)]
        as_text.append(frame.cast(dict.fromkeys(coded, pl.String)))
    try:
        return pl.concat(as_text, how="vertical_relaxed", rechunk=True)
    except pl.exceptions.PolarsError as error:
        raise DataError(
            f"Among the columns {mixed}, one has types in the two samples that do not combine. "
            "Give it one type, or leave it out of the data."
        ) from error
