"""Kernels that Python calls: compiled once, cached on disk, and run on all cores."""

import hashlib
import math
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch

from .simd import FLAGS, LANES

_LARGEST_SHARE = 16  # items; Ctrl-C acts between shares


class Launcher(numba.core.event.Listener):
    """Runs function(first, stop, *arguments) over a range of items.

    Args:
        label: names the kernel in the notice that it is being compiled.
        constants: a file, besides the function's own and this package's, whose values are compiled in.
    """

    def __init__(self, function: Callable[..., None], label: str, constants: str) -> None:
        # Numba's cache notices edits to one file only. A name that carries every source's hash notices them all.
        sources = [
            *sorted(Path(__file__).parent.glob("*.py")),
            Path(function.__code__.co_filename),
            Path(constants),
        ]
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
        function.__qualname__ = f"{function.__name__}_{digest[:12]}"
        try:
            self._compiled = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **FLAGS)(function)
        except RuntimeError:  # no folder is writable, not even the user's own cache
            self._compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **FLAGS)(function)
        self._label, self._lock = label, threading.Lock()

    def __call__(self, count: int, arguments: Callable[[], tuple[Any, ...]]) -> None:
        """`arguments` is called for each share of the items, so that each gets scratch space of its own."""
        with self._lock:
            if not self._compiled.signatures:
                with numba.core.event.install_listener("numba:compile", self):
                    self._compiled(0, 0, *arguments())
        threads = min(torch.get_num_threads(), count)
        # Items differ in cost, so threads take small shares as they come free.
        share = min(_LARGEST_SHARE, math.ceil(count / (32 * threads))) if threads > 1 else _LARGEST_SHARE

        def work(first: int) -> None:
            self._compiled(first, min(first + share, count), *arguments())

        if threads == 1:
            for first in range(0, count, share):
                work(first)
            return
        pool = ThreadPoolExecutor(threads)
        try:
            list(pool.map(work, range(0, count, share)))
        finally:
            pool.shutdown(cancel_futures=True)

    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"] is self._compiled:
            print(
                f"Compiling the {self._label} for this machine: some seconds, once.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, event: Any) -> None:
        pass


def plain(array: np.ndarray) -> np.ndarray:
    """One layout for every call, so that one compiled signature serves."""
    return np.require(array, requirements=["C", "W", "A"])


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    buffer = np.zeros(size + LANES)
    start = -buffer.__array_interface__["data"][0] // 8 % LANES
    return buffer[start : start + size].reshape(shape)
