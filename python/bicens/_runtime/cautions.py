"""Warnings about what a fit means, which the fit keeps for its summary."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bicens._errors import warn

_KEPT: ContextVar[list[str] | None] = ContextVar("cautions", default=None)


def caution(message: str | None) -> None:
    """Warn, and add the message to those being kept. None is no caution."""
    if message is None:
        return
    if (kept := _KEPT.get()) is not None:
        kept.append(message)
    warn(message)


@contextmanager
def keeping_cautions() -> Iterator[list[str]]:
    """Collects the cautions given within the block. They are raised as warnings all the same."""
    kept: list[str] = []
    token = _KEPT.set(kept)
    try:
        yield kept
    finally:
        _KEPT.reset(token)
