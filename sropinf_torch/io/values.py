"""Checks on the values of a field, which comes as (trajectory, time, field, *space)."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from .source import Source

# An imaginary part below this share of the real part is round-off.
_NOISE = {np.dtype(np.complex64).itemsize: 1e-5, np.dtype(np.complex128).itemsize: 1e-8}


def require_finite(u: np.ndarray, names: Sequence[str], member: int, t: np.ndarray | None, first: int = 0) -> None:
    """Check one trajectory, whose first snapshot is number `first` in the file."""
    finite = np.isfinite(u)
    if not finite.all():
        time, field, *point = map(int, np.unravel_index(finite.argmin(), u.shape))
        place = f"state {member}"
        if t is not None:
            place = f"trajectory {member}, snapshot {first + time} (t = {t[first + time]:g})"
        raise InputError(
            f"{names[field]} is NaN, infinite or missing in {place}, at point {', '.join(map(str, point))}; "
            "fill or remove that snapshot"
        )


def is_really_complex(u: np.ndarray, source: Source) -> bool:
    """Whether the imaginary part is to be kept. Each field is judged against its own size."""
    choice = source.options.imaginary
    if u.dtype.kind != "c" or choice != "auto":
        return u.dtype.kind == "c" and choice == "keep"
    others = (0, 1, *range(3, u.ndim))
    real, imaginary = (np.fmax.reduce(np.abs(part), others) for part in (u.real, u.imag))
    return bool((imaginary > _NOISE.get(u.itemsize, 1e-8) * real).any())
