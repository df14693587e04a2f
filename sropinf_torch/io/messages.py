"""One-line messages that name the file."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from ..errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]


def printable(text: str) -> str:
    """Escape line breaks and terminal codes, which names from a file may hold."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def about(path: FilePath, lines: Iterable[str]) -> list[str]:
    return [printable(f"{path}: {line}") for line in lines]


def listing(items: Iterable[str], most: int = 8) -> str:
    names = list(items)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def sized(shape: Iterable[int]) -> str:
    return " x ".join(map(str, shape)) or "1"


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before any `InputError` from the block."""
    try:
        yield
    except InputError as error:
        error.args = tuple(about(path, [str(error)]))
        raise


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Report a failure of another library's reader, which may raise nearly anything on damaged bytes."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(f"cannot read {what} ({cause}); if it is cut short or damaged, save it again") from error
