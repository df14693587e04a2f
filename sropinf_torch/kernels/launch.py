"""Kernels that Python calls: compiled once, cached on disk, and run on all cores."""

import hashlib
import math
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np

from ..cores import core_count, side_by_side
from .checksum import CacheChecksum
from .simd import FLAGS, LANES

_LARGEST_SHARE = 16  # items; Ctrl-C acts between shares


class Launcher(numba.core.event.Listener):
    """Runs function(first, stop, *arguments) over a range of items.

    Args:
        label: names the kernel in the notice that it is being compiled.
        constants: files outside this folder and the function's own whose values are compiled in.
        together: how many items the function works on at once. Shares are multiples of it.
    """

    def __init__(self, function: Callable[..., None], label: str, *constants: str, together: int = 1) -> None:
        # Numba's cache notices edits to one file only. A name that carries every source's hash notices them all.
        folders = Path(__file__).parent, Path(function.__code__.co_filename).parent
        sources = [*(path for folder in folders for path in sorted(folder.glob("*.py"))), *map(Path, constants)]
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
        function.__qualname__ = f"{function.__name__}_{digest[:12]}"
        self._function, self._label, self._lock = function, label, threading.Lock()
        self._together = together
        self._compiled: Any = None

    def __call__(self, count: int, arguments: Callable[[], tuple[Any, ...]]) -> None:
        """`arguments` is called for each share of the items, so that each gets scratch space of its own."""
        with self._lock:
            if self._compiled is None or not self._compiled.signatures:
                with numba.core.event.install_listener("numba:compile", self):
                    self._load(arguments())
        threads = min(core_count(), math.ceil(count / self._together))
        # Items differ in cost, so threads take small shares as they come free.
        share = min(_LARGEST_SHARE, math.ceil(count / (32 * threads))) if threads > 1 else _LARGEST_SHARE
        share += -share % self._together

        def work(first: int) -> None:
            self._compiled(first, min(first + share, count), *arguments())

        side_by_side(work, range(0, count, share), is_kernel=True)

    def _load(self, arguments: tuple[Any, ...]) -> None:
        """Load the kernel from the cache if that is intact, or else compile it. A useless cache only costs time."""
        jit = partial(numba.njit, self._function, nogil=True, no_cfunc_wrapper=True, **FLAGS)
        try:
            self._compiled = jit(cache=True)
            checksum = CacheChecksum(self._compiled.stats.cache_path, self._function.__qualname__)
            checksum.discard_if_broken()
            self._compiled(0, 0, *arguments)
            if self._compiled.stats.cache_misses:
                checksum.renew()
        except (OSError, RuntimeError) as error:  # the second if no folder is writable, not even the user's own
            if self._compiled is None or not self._compiled.signatures:
                self._compiled = jit()
                self._compiled(0, 0, *arguments)
            cause = getattr(error, "strerror", None) or "no folder is writable"
            print(f"Cannot keep the {self._label} ({cause}); set NUMBA_CACHE_DIR to another folder.", file=sys.stderr)

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"] is self._compiled:
            print(f"Compiling the {self._label} for this machine: some seconds, once.", file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        pass


def plain(array: np.ndarray) -> np.ndarray:
    """Return the array as contiguous, writable and aligned, so that one compiled signature serves."""
    return np.require(array, requirements=["C", "W", "A"])


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    buffer = np.zeros(size + LANES)
    start = -buffer.__array_interface__["data"][0] // 8 % LANES
    return buffer[start : start + size].reshape(shape)
