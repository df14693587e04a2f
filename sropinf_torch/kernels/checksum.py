"""A checksum on Numba's cache of one kernel. Numba runs whatever machine code it finds there, damaged or not."""

import hashlib
from contextlib import suppress
from pathlib import Path

from ..atomic import atomic_path
from ..errors import InputError


class CacheChecksum:
    """Covers the files in `folder` that have the kernel's `name` in theirs."""

    def __init__(self, folder: str, name: str) -> None:
        self._path, self._pattern = Path(folder, f"{name}.sha256"), f"*{name}*.nb[ic]"

    def discard_if_broken(self) -> None:
        """Delete the files unless they are as they were when the checksum was written."""
        with suppress(OSError):
            if self._path.read_bytes() == self._checksum():
                return
        for file in self._files():
            file.unlink(missing_ok=True)

    def renew(self) -> None:
        with suppress(InputError), atomic_path(self._path) as scratch:
            scratch.write_bytes(self._checksum())

    def _files(self) -> list[Path]:
        return sorted(self._path.parent.glob(self._pattern))

    def _checksum(self) -> bytes:
        return hashlib.sha256(b"".join(file.read_bytes() for file in self._files())).hexdigest().encode()
