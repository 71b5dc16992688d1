"""A progress bar that appears only when work turns out to be long."""

import sys
import time
from contextvars import ContextVar
from typing import Any, Self

from bicens._runtime.parallel import resources

DELAY_SECONDS = 1.0
_OUTERMOST: ContextVar["Progress | None"] = ContextVar("progress", default=None)


class Progress:
    """Only the outermost one is shown: a batch's bar stands for the fits inside it."""

    def __init__(self, unit: str, total: int | None = None, fits_in_each: int = 1) -> None:
        self._unit, self._total, self._fits_in_each = unit, total, fits_in_each
        self._done = 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._outermost = _OUTERMOST.get() or self
        self._token = _OUTERMOST.set(self._outermost)
        self._start = time.monotonic()
        return self

    def __exit__(self, *_: object) -> None:
        _OUTERMOST.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int) -> None:
        self._done += count
        if self._outermost is self:
            self._show(self._done)

    def hear_from_core(self, iterations: int, fits: int) -> None:
        """What the running call into Rust has done so far."""
        shown = self._outermost
        shown._show(iterations if shown is self else shown._done + fits // shown._fits_in_each)

    def _show(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(max(done - self._bar.n, 0))
        elif time.monotonic() - self._start >= DELAY_SECONDS and _is_wanted():
            from tqdm.auto import tqdm

            self._bar = tqdm(
                desc="bicens", total=self._total, initial=done, unit=f" {self._unit}", leave=False
            )


def step() -> None:
    """Marks one more step of a regression, which a batch's bar does not count."""
    if (shown := _OUTERMOST.get()) is not None and shown._total is None:
        shown.advance(1)


def _is_wanted() -> bool:
    if sys.stderr is None or getattr(sys.stderr, "closed", False):
        return False
    if (chosen := resources().progress) is not None:
        return chosen
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or sys.stderr.isatty()
