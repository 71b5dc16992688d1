"""The errors and warnings that bicens raises."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class BicensError(Exception):
    """The base of every error that bicens raises."""


class DataError(BicensError, ValueError):
    """The data, or an argument that describes them, cannot be used as given."""


class MissingExtraError(BicensError, ImportError):
    """A feature needs an optional dependency that is not installed."""

    @classmethod
    def naming(cls, feature: str, package: str, extra: str) -> "MissingExtraError":
        return cls(
            f"{feature} needs {package}, which is not installed. "
            f"Install it with `pip install {package}`; it is part of bicens' extra '{extra}'."
        )


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class DataWarning(UserWarning):
    """The result was computed, but something in the data limits what it means."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the line where the user called into bicens, however deep the cause lies."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
