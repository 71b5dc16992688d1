"""A progress bar appears only when the work turns out to be long."""

import sys
import time
from contextvars import ContextVar
from typing import Any, Self

from bicens._runtime.parallel import resources

# Work that ends sooner than this shows no bar.
DELAY_SECONDS = 1.0
_OUTERMOST: ContextVar["Progress | None"] = ContextVar("progress", default=None)


class Progress:
    """A Progress counts the work that is done within its block, and may show it as a bar.

    When blocks nest, only the outermost has a bar, so a batch's bar stands for the fits inside it.
    """

    def __init__(self, unit: str, total: int | None = None, fits_in_each: int = 1) -> None:
        """Prepare to count `total` units, each of which takes `fits_in_each` fits in the core."""
        self._unit = unit
        self._total = total
        self._fits_in_each = fits_in_each
        self._done = 0
        self._bar: Any = None

    def __enter__(self) -> Self:
        """Start the clock, and become the outermost block unless there is one."""
        self._outermost = _OUTERMOST.get() or self
        self._token = _OUTERMOST.set(self._outermost)
        self._start = time.monotonic()
        return self

    def __exit__(self, *_: object) -> None:
        """Remove the bar, if one was shown."""
        _OUTERMOST.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int) -> None:
        """Record that `count` more units are done."""
        self._done += count
        if self._outermost is self:
            self._show(self._done)

    def report_from_core(self, iterations: int, fits: int) -> None:
        """Show what the running call into Rust has done so far.

        A single fit shows its iterations. Within a batch, the finished fits move the batch's bar.
        """
        outermost = self._outermost
        if outermost is self:
            self._show(iterations)
        else:
            outermost._show(outermost._done + fits // outermost._fits_in_each)

    def _show(self, done: int) -> None:
        """Move the bar forward to `done` units, or open it if the work has lasted long enough."""
        if self._bar is not None:
            self._bar.update(max(done - self._bar.n, 0))
        elif time.monotonic() - self._start >= DELAY_SECONDS and _bar_is_wanted():
            from tqdm.auto import tqdm

            self._bar = tqdm(
                desc="bicens", total=self._total, initial=done, unit=f" {self._unit}", leave=False
            )


def step() -> None:
    """Count one more step of a regression's solver, unless the bar is counting a batch's items."""
    outermost = _OUTERMOST.get()
    if outermost is not None and outermost._total is None:
        outermost.advance(1)


def _bar_is_wanted() -> bool:
    """Say whether to show a bar: as the user chose, or else on a terminal or in a notebook."""
    if sys.stderr is None or getattr(sys.stderr, "closed", False):
        return False
    chosen = resources().progress
    if chosen is not None:
        return chosen
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    in_notebook = hasattr(shell, "kernel")
    return in_notebook or sys.stderr.isatty()
