"""How the package tells users that something is wrong."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class ReliabilityWarning(UserWarning):
    """A result was produced but may not deserve trust. The message gives a remedy."""


_collectors: ContextVar[tuple[tuple[list[str], bool], ...]] = ContextVar("collectors", default=())


@contextmanager
def collecting_warnings(silent: bool = False) -> Iterator[list[str]]:
    """Gather the messages of `warn`, whatever Python's filters say. With `silent` they go no further."""
    messages: list[str] = []
    token = _collectors.set(((messages, silent), *_collectors.get()))
    try:
        yield messages
    finally:
        _collectors.reset(token)


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's own code."""
    for messages, silent in _collectors.get():
        if message not in messages:
            messages.append(message)
        if silent:
            return
    package = str(Path(__file__).parent)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
