"""How work is shared among the processor's cores.

Learning is thousands of small operations. A thread pool gains nothing on those, and makes each wait for its slowest
thread, which is ruinous when another program has a core. So each runs on one thread, and the cores take whole jobs.
Threads serve jobs that are mostly arithmetic. Those that are mostly Python would take turns, so they get a process.
"""

import contextvars
import math
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, BinaryIO, TypeVar

import torch
from threadpoolctl import threadpool_limits

T = TypeVar("T")
R = TypeVar("R")
Job = Callable[[Callable[..., None]], R]  # It is given a function to report its progress to.

LARGE_SNAPSHOT = 2**15  # values; from here on, operations on whole fields are long enough for the libraries' threads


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


@contextmanager
def started_apart(job: Job[R]) -> Iterator[Job[R]]:
    """Start a job in a copy of this process, if a core is idle. Yield a call like the job's, which awaits its result.

    That call does the job itself if there is no copy or if the copy failed, so errors are raised as usual. The job
    must read no open file, and change nothing but files of its own.
    """
    crew = _crew.get()
    # Another thread might hold a lock that the copy could never take, and other systems' libraries forbid forking.
    if crew is None or not crew.idle or threading.active_count() > 1 or sys.platform != "linux":
        yield job
        return
    lent, (outlet, inlet) = (crew.idle - 1) // 2, os.pipe()
    with open(outlet, "rb") as messages:
        with open(inlet, "wb") as pipe:
            child = _fork(job, _Crew(lent), pipe, messages)

        def result(progress: Callable[..., None]) -> R:
            with suppress(EOFError, pickle.UnpicklingError):
                while not crew.is_cancelled:
                    is_result, value = pickle.load(messages)
                    if is_result:
                        return value
                    progress(*value)
            if crew.is_cancelled:
                raise CancelledError
            return job(progress)

        crew.give(-lent)
        try:
            yield result
        finally:
            crew.give(lent)
            if child:
                with suppress(ProcessLookupError, ChildProcessError):  # The program may have its children reaped.
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)


def _fork(job: Job[Any], crew: _Crew, pipe: BinaryIO, other_end: BinaryIO) -> int | None:
    """Start a process that sends the job's progress and result down the pipe. Return its number, if there is room."""

    def send(is_result: bool, value: Any) -> None:
        pipe.write(pickle.dumps((is_result, value)))
        pipe.flush()

    caller = os.getpid()
    try:
        if child := os.fork():
            return child
        other_end.close()  # If the caller is killed, the next message then fails.
        _crew.set(crew)
        send(True, job(lambda *arguments: send(False, arguments)))
    except OSError:
        pass
    finally:
        if os.getpid() != caller:
            os._exit(0)  # All cleaning up is the caller's, as is the reporting of any error.
    return None
