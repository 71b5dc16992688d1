"""This module writes a file as a draft, so that a failure leaves any earlier file whole."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Yield the path of a draft beside `path`, which takes its place only if nothing fails."""
    target = path.resolve()
    # A draft would take the place of a device such as /dev/null, and not write to it.
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "It is not an ordinary file", str(path))
    draft = target.with_name(f".bicens-{os.urandom(8).hex()}{path.suffix.lower()}")
    draft.touch(exist_ok=False)
    try:
        # The permissions come first, so that a private file's draft is never open to others.
        if target.exists():
            shutil.copymode(target, draft)
        yield draft
        # Without this, a power cut could leave an empty file in the place of the earlier one.
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
