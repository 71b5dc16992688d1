"""Covariances from refits under replicate weights, about the full estimate."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError, holding_warnings
from bicens._runtime.batches import map_in_processes
from bicens._runtime.cautions import caution, keeping_cautions

# From the rows' new weights to how far the estimate moves. It raises a DataError if it fails.
Refit: TypeAlias = Callable[[Floats], Floats]


def replicate_covariance(refit: Refit, weights: Sequence[Floats], scales: Floats) -> Floats:
    """Long refits go to worker processes, and `refit` with them: it should hold only its rows."""
    results = map_in_processes(partial(_attempts, refit), weights, "replicates")
    deviations, scales = usable_replicates(results, scales)
    scaled = deviations * np.sqrt(scales)[:, None]
    covariance: Floats = scaled.T @ scaled
    return covariance


def usable_replicates(
    results: Sequence[Floats | DataError], scales: Floats
) -> tuple[Floats, Floats]:
    """The results of those that have one, which must be most, and scales that make up the rest."""
    failed = np.array([isinstance(result, DataError) for result in results])
    if failed.any():
        first = int(failed.argmax())
        message = (
            f"{failed.sum()} of {len(results)} replicates have no estimate. The first is "
            f"replicate {first} (0-based): {results[first]}"
        )
        if scales[failed].sum() >= scales.sum() / 2:
            raise DataError(message)
        caution(f"{message} The others stand in for them, so the errors may be too small.")
    values = np.array([result for result in results if not isinstance(result, DataError)])
    return values, scales[~failed] * (scales.sum() / scales[~failed].sum())


def no_weight() -> DataError:
    return DataError("It gives these rows no weight.")


def not_converged() -> DataError:
    return DataError("Its fit did not converge.")


def _attempts(refit: Refit, weights: Sequence[Floats]) -> list[Floats | DataError]:
    results: list[Floats | DataError] = []
    # The fit itself has given its warnings.
    with holding_warnings(), keeping_cautions(), np.errstate(all="ignore"):
        for each in weights:
            try:
                if each.sum() <= 0:
                    raise no_weight()
                deviation = refit(each)
                results.append(deviation if np.isfinite(deviation).all() else not_converged())
            except DataError as error:
                results.append(DataError(str(error)))
            except np.linalg.LinAlgError:
                results.append(not_converged())
    return results
