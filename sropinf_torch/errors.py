"""How the package tells users that something is wrong."""

import inspect
import warnings
from pathlib import Path


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class ReliabilityWarning(UserWarning):
    """A result was produced but may not deserve trust. The message gives a remedy."""


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's own code."""

    package = str(Path(__file__).parent)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
