"""A caution is a warning about what a fit means, which the fit keeps for its summary."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bicens._errors import warn

_KEPT: ContextVar[list[str] | None] = ContextVar("cautions", default=None)


def caution(message: str | None) -> None:
    """Warn, and record the message if `keeping_cautions` is collecting. Do nothing for None."""
    if message is None:
        return
    kept = _KEPT.get()
    if kept is not None:
        kept.append(message)
    warn(message)


@contextmanager
def keeping_cautions() -> Iterator[list[str]]:
    """Collect the cautions given within the block. They are still raised as warnings."""
    kept: list[str] = []
    token = _KEPT.set(kept)
    try:
        yield kept
    finally:
        _KEPT.reset(token)
