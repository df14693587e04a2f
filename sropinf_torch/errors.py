"""How the package tells users that something is wrong. Code branches on the codes, never on the wording."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path


class _Coded(Exception):
    def __init__(self, *args: object, code: str | None = None) -> None:
        super().__init__(*args)
        self.code = code


class InputError(_Coded, ValueError):
    """Bad input. The message is one line that names the cause and the remedy.

    It is a `ValueError`.

    Example:
        try:
            sr.fit(data, rank=0)
        except sr.InputError as error:
            print(error)
    """


class ReliabilityWarning(_Coded, UserWarning):
    """A result was produced but may not deserve trust. The message gives a remedy, and `code` names its kind.

    Example:
        import warnings
        with warnings.catch_warnings(record=True, action="always", category=sr.ReliabilityWarning) as caught:
            model.predict(5 * u0, t)
        print([warning.message.code for warning in caught])
    """


@dataclass(frozen=True)
class Notice:
    """A warning, or the cause of a poor result. The code is stable, and the manual lists it.

    One that concerns some members of a batch counts them, and its words follow "3 of 20".
    """

    code: str
    words: str
    affected: int = 0
    members: int = 0

    @property
    def text(self) -> str:
        return f"{self.affected} of {self.members} {self.words}" if self.affected else self.words


def merged(notices: Iterable[Notice], members: int) -> list[Notice]:
    """Return the first notice of each code from the parts of a batch, with the members counted over all parts."""
    first: dict[str, Notice] = {}
    for notice in notices:
        earlier = first.get(notice.code, replace(notice, affected=0, members=members))
        first[notice.code] = replace(earlier, affected=earlier.affected + notice.affected)
    return list(first.values())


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


_ignoring: ContextVar[bool] = ContextVar("ignoring", default=False)


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Drop all warnings, and let an inner loop skip the checks that would only lead to one."""
    token = _ignoring.set(True)
    try:
        with collecting_warnings(silent=True):
            yield
    finally:
        _ignoring.reset(token)


def heeds_warnings() -> bool:
    return not _ignoring.get()


def warn(code: str, words: str, affected: int = 0, members: int = 0) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's own code. The arguments are those of `Notice`."""
    notice = Notice(code, words, affected, members)
    for notices, silent in _collectors.get():
        if notice not in notices:
            notices.append(notice)
        if silent:
            return
    package = str(Path(__file__).parent)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(ReliabilityWarning(notice.text, code=code), stacklevel=level)
