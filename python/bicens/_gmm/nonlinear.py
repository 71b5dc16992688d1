"""The user's moment function, evaluated on the rows with exact values."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from scipy.optimize import least_squares

from bicens._arrays import Floats
from bicens._errors import DataError, first_line
from bicens._gmm.moments import MomentFunction, Moments
from bicens._inference.least_squares import gauss_newton
from bicens._inference.matrix import Matrix
from bicens._inference.sandwich import ScoreColumns
from bicens._limited.moment_model import FirstStep
from bicens._limited.regions import RowKind
from bicens._limited.source import Piece

# A difference step should move the moments by about this share of their size.
_NUDGE = 1e-5


class NonlinearModel:
    knows_design = False

    def __init__(self, moments: Moments, columns: Sequence[str], tol: float, max_iter: int) -> None:
        self._user, self._columns = moments, list(columns)
        self._tol, self._max_iter = tol, max_iter
        self.parameters, self._start = moments._named_start()
        self.moments: list[list[str]] = []
        self._steps = _NUDGE * np.where(self._start == 0, 1, np.abs(self._start))
        self._spans: dict[Piece, slice] = {}
        self._frame = pl.DataFrame()
        self._last: tuple[bytes, Floats] | None = None
        self._last_slopes: tuple[bytes, Floats] | None = None

    def add(self, piece: Piece) -> None:
        start = sum(len(earlier.rows) for earlier in self._spans)
        self._spans[piece] = slice(start, start + len(piece.rows))

    def first_step(self, factors: Floats, near: Floats | None = None) -> FirstStep:
        """Least squares on the moments, each scaled by its spread."""
        self._frame = _stack([piece.rows.frame.select(self._columns) for piece in self._spans])
        self._start = self._start if near is None else near
        self._check_start()
        if near is None:
            self._check_jacobian(factors)
        root = self._root(self._start, factors)

        def residuals(theta: Floats) -> Floats:
            return root @ (factors @ self.sums(theta))

        def jacobian(theta: Floats) -> Floats:
            return np.nan_to_num(root @ self.slopes(theta, factors), posinf=0, neginf=0)

        # A trust region copes with a poor start. Near the answer the spreads are the true ones.
        rough = least_squares(
            residuals,
            self._start,
            jacobian,
            x_scale="jac",
            ftol=1e-4,
            gtol=None,
            max_nfev=10 * self._max_iter,
        ).x
        root = self._root(rough, factors)
        found = gauss_newton(residuals, jacobian, rough, self._tol, self._max_iter)
        return FirstStep(found.point, root, found.converged)

    def sums(self, theta: Floats) -> Floats:
        return self._by_kind(self._values(theta))

    def slopes(self, theta: Floats, factors: Floats) -> Floats:
        if self._last_slopes is None or self._last_slopes[0] != theta.tobytes():
            by_row = self._differences(theta) if self._user.jacobian is None else self._given(theta)
            self._last_slopes = (
                theta.tobytes(),
                np.stack([self._by_kind(it) for it in by_row], 2),
            )
        return np.tensordot(factors, self._last_slopes[1], 1)

    def scores(self, piece: Piece, theta: Floats, factor: float) -> list[ScoreColumns]:
        return [(Matrix(self._values(theta)[self._spans[piece]]), factor)]

    def typical_scores(
        self, piece: Piece, theta: Floats, total: float
    ) -> list[tuple[Matrix, float]]:
        return [(Matrix(self._values(theta)[self._spans[piece]]), 1.0)]

    def in_terms(self, changes: Floats) -> Floats:
        return changes

    def noise(self, factors: Floats) -> Floats:
        return np.zeros(len(self.moments[0]))

    def restore(self, theta: Floats, vcov: Floats) -> tuple[Sequence[str], Floats, Floats]:
        return self.parameters, theta, vcov

    def _by_kind(self, values: Floats) -> Floats:
        sums = np.zeros((len(RowKind), values.shape[1]))
        for piece, span in self._spans.items():
            sums[piece.kind] += piece.weights @ values[span]
        return sums

    def _weights(self, factors: Floats) -> Floats:
        return np.concatenate([piece.weights * factors[piece.kind] for piece in self._spans])

    def _root(self, theta: Floats, factors: Floats) -> Floats:
        spread = np.sqrt(self._weights(factors**2) @ self._values(theta) ** 2)
        return np.diag(1 / np.where(spread > 0, spread, 1))

    def _values(self, theta: Floats) -> Floats:
        if self._last is None or self._last[0] != theta.tobytes():
            values = self._call(self._user.function, theta)
            if values.ndim not in (1, 2) or len(values) != self._frame.height:
                raise DataError(
                    f"The moment function must return a row for each of the frame's "
                    f"{self._frame.height:,} rows, not the shape {values.shape}. "
                    "Use np.column_stack, and do not average."
                )
            self._last = theta.tobytes(), np.asfortranarray(values.reshape(len(values), -1))
        return self._last[1]

    def _call(self, function: MomentFunction, theta: Floats) -> Floats:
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

    def _given(self, theta: Floats) -> Iterator[Floats]:
        assert self._user.jacobian is not None
        shape = (self._frame.height, len(self.moments[0]), len(theta))
        slopes = self._call(self._user.jacobian, theta)
        if slopes.squeeze().shape != tuple(size for size in shape if size != 1):
            raise DataError(
                "The jacobian must return rows × moments × parameters, "
                f"here {shape}, not {slopes.shape}."
            )
        return iter(slopes.reshape(shape).transpose(2, 0, 1))

    def _differences(self, theta: Floats) -> Iterator[Floats]:
        """For each parameter, the derivatives in every row."""
        size = np.abs(self._values(theta)).sum(axis=0)
        size[size == 0] = np.inf
        return (self._difference(theta, at, size) for at in range(len(theta)))

    def _difference(self, theta: Floats, at: int, size: Floats) -> Floats:
        """A central difference whose step suits the parameter's units; zero if none does."""
        step, unit = self._steps[at], np.eye(len(theta))[at]
        for _ in range(12):
            change = self._values(theta + step * unit) - self._values(theta - step * unit)
            moved = (np.abs(change).sum(axis=0) / size).max()
            if _NUDGE / 30 < moved < _NUDGE * 30:
                self._steps[at] = step
                return change / float(2 * step)
            step *= np.clip(_NUDGE / moved, 1e-3, 1e3) if np.isfinite(moved) else 1e-3
        return np.zeros_like(change)

    def _check_start(self) -> None:
        values = self._values(self._start)
        self.moments = [[f"moment {position}" for position in range(values.shape[1])]]
        if values.shape[1] < len(self._start):
            raise DataError(
                f"The moment function returns {values.shape[1]} moments for {len(self._start)} "
                "parameters. There must be at least as many moments as parameters."
            )
        for piece, span in self._spans.items():
            piece.rows.refuse(
                ~np.isfinite((values[span] ** 2).sum(axis=1)),
                "The moment function",
                "gives a value that is not finite at the start",
                "Leave out rows with missing values, or start elsewhere.",
            )

    def _check_jacobian(self, factors: Floats) -> None:
        """A wrong jacobian would give wrong errors without any other sign."""
        if self._user.jacobian is None:
            return
        weights, given = self._weights(factors), self.slopes(self._start, factors)
        differences = zip(self.parameters, self._differences(self._start), strict=True)
        for at, (name, by_row) in enumerate(differences):
            found, scale = weights @ by_row, weights @ np.abs(by_row)
            # Where differences find nothing, the moments may be smooth only on average.
            wrong = (np.abs(given[:, at] - found) > 0.01 * scale) & (scale > 0)
            if wrong.any():
                moment = int(wrong.argmax())
                raise DataError(
                    f"The jacobian disagrees with the moment function: for moment {moment} and "
                    f"{name!r} it sums to {given[moment, at]:.6g} at the start, and differences "
                    f"to {found[moment]:.6g}. Correct it, or leave it out."
                )


def _stack(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    mixed = [
        name
        for name, dtype in frames[0].schema.items()
        if type(dtype) is pl.Categorical or any(frame.schema[name] != dtype for frame in frames)
    ]
    as_text = [
        frame.cast(
            {n: pl.String for n in mixed if type(frame.schema[n]) in (pl.Categorical, pl.Enum)}
        )
        for frame in frames
    ]
    try:
        return pl.concat(as_text, how="vertical_relaxed", rechunk=True)
    except pl.exceptions.PolarsError as error:
        raise DataError(
            f"Among the columns {mixed}, one has types in the two samples that do not combine. "
            "Give it one type, or leave it out of the data."
        ) from error
