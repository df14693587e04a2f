"""How work is shared among the processor's cores.

Learning is thousands of small operations. A thread pool gains nothing on those, and makes each wait for its slowest
thread, which is ruinous when another program has a core. So each runs on one thread, and the cores take whole jobs.
"""

import contextvars
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from threadpoolctl import threadpool_limits

T = TypeVar("T")
R = TypeVar("R")

LARGE_SNAPSHOT = (
    2**15
)  # values; from here on, operations on whole fields are long enough for the libraries' own threads


@dataclass
class _Crew:
    """The cores of one call, shared by all the jobs within it."""

    idle: int
    lock: threading.Lock = field(default_factory=threading.Lock)
    is_cancelled: bool = False

    def take(self) -> bool:
        with self.lock:
            self.idle -= (is_free := self.idle > 0)
            return is_free

    def give(self, count: int = 1) -> None:
        with self.lock:
            self.idle += count


_crew: contextvars.ContextVar[_Crew | None] = contextvars.ContextVar("crew", default=None)
_entry = threading.Lock()
_limited: list[tuple[int, Any]] = []  # the user's settings, once for each call in progress that has lowered them


def core_count() -> int:
    """Return how many cores may be used: PyTorch's threads, as far as the process may run on them."""
    threads = _limited[0][0] if _limited else torch.get_num_threads()
    return min(threads, len(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else threads


@contextmanager
def small_operations(shape: Sequence[int], device: torch.device) -> Iterator[None]:
    """Run each operation on one thread, unless snapshots of this shape are large, and then restore the settings."""
    if _crew.get() is not None or device.type != "cpu" or math.prod(shape) >= LARGE_SNAPSHOT:
        yield
        return
    with _entry:
        token = _crew.set(_Crew(core_count() - 1))
        _limited.append(_limited[0] if _limited else (torch.get_num_threads(), threadpool_limits(1, "blas")))
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _entry:
            _crew.reset(token)
            threads, blas = _limited.pop()
            if not _limited:
                blas.restore_original_limits()
            torch.set_num_threads(threads)


def side_by_side(function: Callable[[T], R], items: Sequence[T], is_kernel: bool = False) -> list[R]:
    """Return function(item) for each item. The caller takes the first, and idle cores help with the others.

    Outside `small_operations` the libraries have the cores, so only a kernel of our own gets help there.
    """
    crew = _crew.get() or _Crew(core_count() - 1 if is_kernel else 0)
    waiting, results, failures = list(reversed(range(len(items)))), dict[int, R](), dict[int, BaseException]()
    helpers: list[threading.Thread] = []
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    def next_index() -> int | None:
        with crew.lock:
            return waiting.pop() if waiting and not failures else None

    def run(index: int) -> None:
        try:
            if crew.is_cancelled:
                raise CancelledError
            results[index] = function(items[index])
        except BaseException as error:
            failures[index] = error

    def help_out() -> None:
        torch.get_num_threads()  # This hands the setting to a new thread, whose MKL would otherwise take every core.
        with torch.inference_mode(modes[1]), torch.set_grad_enabled(modes[0]):
            while (index := next_index()) is not None:
                run(index)
        crew.give()

    while (index := next_index()) is not None:
        for _ in range(len(waiting)):
            if not crew.take():
                break
            helpers.append(threading.Thread(target=contextvars.copy_context().run, args=(help_out,)))
            helpers[-1].start()
        run(index)
    _wait(crew, helpers, any(isinstance(error, KeyboardInterrupt) for error in failures.values()))
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(len(items))]


def _wait(crew: _Crew, helpers: list[threading.Thread], is_interrupted: bool) -> None:
    """Lend the caller's core to the jobs that are still running. After Ctrl-C they stop at their next piece of work."""
    if not helpers:
        return
    crew.is_cancelled |= is_interrupted
    crew.give()
    try:
        for helper in helpers:
            helper.join()
    except KeyboardInterrupt:
        crew.is_cancelled = True
        raise
    finally:
        crew.give(-1)
