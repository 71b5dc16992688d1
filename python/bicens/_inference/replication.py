"""Replicate weights give a covariance from how far each refit lies from the full estimate."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from bicens._arrays import Floats
from bicens._errors import DataError, holding_warnings
from bicens._runtime.batches import map_in_processes
from bicens._runtime.cautions import caution, keeping_cautions

# A refit maps new weights for the rows to the new estimate less the full sample's estimate. It
# raises a DataError if it fails.
Refit: TypeAlias = Callable[[Floats], Floats]


def replicate_covariance(refit: Refit, weights: Sequence[Floats], scales: Floats) -> Floats:
    """Refit under each replicate's weights, and return the covariance Σ cᵣ (θᵣ − θ)(θᵣ − θ)ᵀ.

    `weights` is replicates × rows, and `scales` has each replicate's factor cᵣ. The result is
    parameters × parameters. Long refits are sent to worker processes, so `refit` should hold no
    more data than it needs.
    """
    results = map_in_processes(partial(_try_refits, refit), weights, "replicates")
    deviations, scales = usable_replicates(results, scales)
    scaled = deviations * np.sqrt(scales)[:, None]
    covariance: Floats = scaled.T @ scaled
    return covariance


def usable_replicates(
    results: Sequence[Floats | DataError], scales: Floats
) -> tuple[Floats, Floats]:
    """Return the results (replicates × values) and scales of the replicates that succeeded.

    A scale is the factor of a replicate's squared deviation in the variance. The scales that remain
    are multiplied by one number, so that their sum is that of all the scales. A failed replicate
    brings a warning, and a DataError is raised if the failures have at least half of that sum.
    """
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
    usable_scales = scales[~failed]
    inflation = scales.sum() / usable_scales.sum()
    return values, usable_scales * inflation


def no_weight_error() -> DataError:
    """Return the error of a replicate that gives the fitted rows no weight."""
    return DataError("It gives these rows no weight.")


def not_converged_error() -> DataError:
    """Return the error of a replicate whose refit did not converge."""
    return DataError("Its fit did not converge.")


def _try_refits(refit: Refit, replicates: Sequence[Floats]) -> list[Floats | DataError]:
    """Refit under each replicate's weights, and return its deviation or the reason it has none."""
    results: list[Floats | DataError] = []
    # The refits are silent, since the full sample's fit has already given its warnings.
    with holding_warnings(), keeping_cautions(), np.errstate(all="ignore"):
        for weights in replicates:
            try:
                if weights.sum() <= 0:
                    raise no_weight_error()
                deviation = refit(weights)
                results.append(deviation if np.isfinite(deviation).all() else not_converged_error())
            except DataError as error:
                # A new error has no traceback, which would keep the refit's arrays in memory.
                results.append(DataError(str(error)))
            except np.linalg.LinAlgError:
                results.append(not_converged_error())
    return results
