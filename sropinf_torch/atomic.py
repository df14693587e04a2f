"""Files that appear whole or not at all."""

import errno
import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .errors import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds."""
    target = Path(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch()
        try:
            yield scratch
            with open(scratch, "rb+") as written:
                os.fsync(written.fileno())
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = f"{'free some space, or ' * full}choose another path"
        raise InputError(f"cannot write {target}: {error.strerror or error}; {remedy}") from error


class PatientFile(io.FileIO):
    """A file that keeps a failure to write until `check`, since HDF5 cannot close after one, and may crash."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = view = memoryview(data).cast("B")
        try:
            while len(left) and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0

    def check(self) -> None:
        if self.error is not None:
            raise self.error

    def __exit__(self, kind: Any, *details: Any) -> None:
        self.close()
        if kind is not KeyboardInterrupt:
            self.check()
