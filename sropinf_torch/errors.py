"""How the package tells users that something is wrong. Code branches on the codes, never on the wording."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple


class _Coded(Exception):
    def __init__(self, *args: object, code: str | None = None) -> None:
        super().__init__(*args)
        self.code = code


class InputError(_Coded, ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class ReliabilityWarning(_Coded, UserWarning):
    """A result was produced but may not deserve trust. The message gives a remedy, and `code` names its kind."""


class Notice(NamedTuple):
    """A warning, or the cause of a poor result. The code is stable, and the manual lists it."""

    code: str
    text: str


_collectors: ContextVar[tuple[tuple[list[Notice], bool], ...]] = ContextVar("collectors", default=())


@contextmanager
def collecting_warnings(silent: bool = False) -> Iterator[list[Notice]]:
    """Gather what `warn` is given, whatever Python's filters say. With `silent` it goes no further."""
    notices: list[Notice] = []
    token = _collectors.set(((notices, silent), *_collectors.get()))
    try:
        yield notices
    finally:
        _collectors.reset(token)


def warn(code: str, text: str) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's own code."""
    for notices, silent in _collectors.get():
        if (code, text) not in notices:
            notices.append(Notice(code, text))
        if silent:
            return
    package = str(Path(__file__).parent)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(ReliabilityWarning(text, code=code), stacklevel=level)
