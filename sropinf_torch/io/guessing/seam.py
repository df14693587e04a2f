"""What a field shows where the two ends of an axis meet. Fields come with that axis first."""

import numpy as np

from .rounding import digits_needed, is_even

_ORDER = 4  # of the differences that measure smoothness
_ENOUGH_VALUES = 2**18
FEWEST_POINTS = 2 * _ORDER
_SLIGHT = 0.02  # of the field's size: a step that small at the seam does not keep it from being shifted


def end_gap(u: np.ndarray) -> float | None:
    """Return the difference between the two ends over that between neighbours there; None if the ends are flat."""
    gap, step = _size(u[0] - u[-1]), (_size(u[1] - u[0]) + _size(u[-1] - u[-2])) / 2
    if max(gap, step) <= 1e-6 * _size(np.diff(u, axis=0)) / len(u) ** 0.5:
        return None
    return gap / step if step else np.inf


def ends_are_neighbours(u: np.ndarray) -> bool:
    """Tell whether the ends are clearly one cell apart, in a field smooth enough to tell."""
    gap = end_gap(u)
    return gap is not None and 0.8 < gap < 1.25 and _kink(u) < 0.5 * _kink(u[:-1])


def repeats_end(u: np.ndarray, x: np.ndarray | None) -> bool:
    """Tell whether the last point is the first one again."""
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
    """Tell whether even points span a rounder length than they would with one more cell."""
    span = abs(x[-1] - x[0])
    return is_even(x) and digits_needed(span) < min(digits_needed(span * len(x) / (len(x) - 1)), 4)


def is_broken(u: np.ndarray) -> bool:
    """Tell whether the field jumps or bends at the seam far more than anywhere else, so is not periodic."""
    if len(u) < FEWEST_POINTS or end_gap(u) is None:
        return False
    inside = _profile(u, _ORDER).max()
    seam = min(_kink(u), _kink(u[:-1]))
    return bool(seam > 5 * inside and seam > 1e-6 * _size(u) / len(u) ** 0.5)


def is_pinned(u: np.ndarray) -> bool:
    """Tell whether both ends stand still beside points that move, as at walls. The second axis is time."""
    motion = _profile(u - u[:, :1], 0)
    return bool(max(motion[0], motion[-1]) < 1e-3 * min(motion[1], motion[-2]))


def has_ends(u: np.ndarray) -> bool:
    """Tell whether the field, with time as its second axis, clearly does not continue across the seam.

    That must hold with and without the last point, which may repeat the first. Noise can hide it, and
    so the time mean is tried too.
    """
    u = u[:, :: max(min(u.size // _ENOUGH_VALUES, u.shape[1] // 32), 1)]
    u = u - u.mean(0).mean(0)
    slight = _SLIGHT * _profile(u, 0).max()
    mean = np.sqrt(u.shape[1]) * u.mean(1, keepdims=True)  # at the same norm
    closed = u[:-1] if len(u) > FEWEST_POINTS else u
    if end_gap(u) is None or any(_joins(_across(v, 1), v, slight) for v in (u, closed)):
        return False
    return any(_is_cut(v, slight) and _is_cut(v[: len(closed)], slight) for v in (u, mean))


def _is_cut(u: np.ndarray, slight: float) -> bool:
    """Tell whether the seam stands out, in means over ever more points for as long as noise rules them there."""
    width = 1
    while len(u) >= FEWEST_POINTS * width:
        across, inside = _across(u, width), _coarse(u, width)
        if _joins(across, inside, slight):
            return False
        rough = np.median(_profile(inside, _ORDER))
        noisy = rough > 2 * np.median(_profile(inside, 2))  # white noise gives 3.4, and a smooth field near 0
        for order, factor in {1: 2.0, 2: 2.0 if noisy else np.inf, _ORDER: 5.0}.items():
            spanning = _profile(across, order)[_ORDER - order : _ORDER]
            if spanning.max() / factor > _profile(inside, order).max():
                return True
        if _always_steps(across, slight):
            return True
        if _profile(across, 1).max() > 0.7 * rough:  # four times what noise alone gives
            return False
        width *= 2
    return False


def _joins(across: np.ndarray, inside: np.ndarray, slight: float) -> bool:
    """Tell whether the ends agree to a small part of a cell, or in value and slope as a pulse's tails do."""
    steepest = _profile(inside, 1).max()
    before, step, after = np.diff(across[_ORDER - 2 : _ORDER + 2], axis=0)
    tails = _size(step - (before + after) / 2) <= slight and _size(after - before) <= 0.25 * steepest
    return bool(tails or _profile(across, _ORDER).max() <= 0.5 * steepest)


def _always_steps(across: np.ndarray, slight: float) -> bool:
    """Tell whether in most snapshots the ends differ far more than the neighbours near them do."""
    count = across.shape[1]
    steps = np.diff(across, axis=0).reshape(len(across) - 1, count, -1)
    usual = np.median(np.linalg.norm(steps, axis=2), axis=1)
    return count >= 8 and usual[_ORDER - 1] > max(2 * np.delete(usual, _ORDER - 1).max(), slight / count**0.5)


def _across(u: np.ndarray, width: int) -> np.ndarray:
    """Average the field over groups of `width` points, with `_ORDER` groups on either side of the seam."""
    return _coarse(u.take(range(-_ORDER * width, _ORDER * width), axis=0, mode="wrap"), width)


def _coarse(u: np.ndarray, width: int) -> np.ndarray:
    return u[: len(u) // width * width].reshape(-1, width, *u.shape[1:]).mean(1)


def _profile(u: np.ndarray, order: int) -> np.ndarray:
    """Return the size of the differences of this order, at each place along the axis."""
    return np.linalg.norm(np.diff(u, order, axis=0).reshape(len(u) - order, -1), axis=1)


def _kink(u: np.ndarray) -> float:
    return float(_profile(_across(u, 1), _ORDER).max())


def _size(values: np.ndarray) -> float:
    return float(np.linalg.norm(values))
