"""What a field shows where the two ends of an axis meet. Fields come with that axis first."""

import numpy as np

from .rounding import digits_needed, is_even

_ORDER = 4  # of the differences that measure smoothness


def end_gap(u: np.ndarray) -> float | None:
    """The difference between the two ends over that between neighbours there; None if the ends are flat."""
    gap, step = _size(u[0] - u[-1]), (_size(u[1] - u[0]) + _size(u[-1] - u[-2])) / 2
    if max(gap, step) <= 1e-6 * _size(np.diff(u, axis=0)) / len(u) ** 0.5:
        return None
    return gap / step if step else np.inf


def ends_are_neighbours(u: np.ndarray) -> bool:
    """Whether the ends are clearly one cell apart, in a field smooth enough to tell."""
    gap = end_gap(u)
    return gap is not None and 0.8 < gap < 1.25 and _kink(u) < 0.5 * _kink(u[:-1])


def repeats_end(u: np.ndarray, x: np.ndarray | None) -> bool:
    """Whether the last point is the first one again."""
    if len(u) < 4:
        return False
    gap, closed = end_gap(u), x is not None and looks_closed(x)
    if gap is None:
        return closed
    # A field that is symmetric about the seam has equal ends too, but is smoother with both of them.
    if gap < 0.3:
        return closed or (x is not None and not is_even(x)) or _kink(u[:-1]) <= 1.5 * _kink(u)
    return closed and gap < 0.8  # noise makes a repeated point differ


def looks_closed(x: np.ndarray) -> bool:
    """Whether even points span a rounder length than they would with one more cell."""
    span = abs(x[-1] - x[0])
    return is_even(x) and digits_needed(span) < min(digits_needed(span * len(x) / (len(x) - 1)), 4)


def is_broken(u: np.ndarray) -> bool:
    """Whether the field jumps or bends at the seam far more than anywhere else, so is not periodic."""
    if len(u) < 2 * _ORDER or end_gap(u) is None:
        return False
    inside = np.linalg.norm(np.diff(u, _ORDER, axis=0).reshape(len(u) - _ORDER, -1), axis=1).max()
    seam = min(_kink(u), _kink(u[:-1]))
    return bool(seam > 5 * inside and seam > 1e-6 * _size(u) / len(u) ** 0.5)


def _kink(u: np.ndarray) -> float:
    across = u.take(range(-_ORDER, _ORDER), axis=0, mode="wrap")
    return max(map(_size, np.diff(across, _ORDER, axis=0)))


def _size(values: np.ndarray) -> float:
    return float(np.linalg.norm(values))
