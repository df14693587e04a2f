"""Even coordinates, recovered from values that were rounded in print or to float32."""

import math
from collections.abc import Callable, Iterator

import numpy as np

_SINGLE = float(np.finfo(np.float32).eps)
_DOUBLE = float(np.finfo(float).eps)


def is_even(values: np.ndarray) -> bool:
    even = np.linspace(values[0], values[-1], len(values))
    slack = 1e-10 * abs(values[-1] - values[0]) + 4 * _DOUBLE * np.abs(values).max()
    return bool(np.abs(values - even).max() <= slack)


def is_monotonic(values: np.ndarray) -> bool:
    """Tell whether the values are real, and rise or fall throughout."""
    gaps = np.diff(np.real(values))
    return not np.imag(values).any() and bool((gaps > 0).all() or (gaps < 0).all())


def rounding_error(values: np.ndarray) -> np.ndarray:
    """Estimate how far each value may be from the true one, going by the digits that they all use."""
    largest, step = np.abs(values).max(), np.ptp(values) / max(len(values) - 1, 1)
    parts = [f"{value:.14e}".split("e") for value in np.abs(values)]
    digits = np.array([len(mantissa.replace(".", "").rstrip("0")) for mantissa, _ in parts])
    exponents = np.array([int(exponent) for _, exponent in parts])
    last_place = (exponents - digits + 1)[digits > 0].min(initial=0)
    # Print keeps a fixed number of either decimals or significant digits.
    places = np.where(digits > 0, np.maximum(last_place, exponents - digits.max() + 1), last_place)
    single = 2 * _SINGLE * largest
    with np.errstate(over="ignore"):
        stored_as_single = np.array_equal(values, values.astype(np.float32)) and digits.max() > 7
    was_single = stored_as_single or single < 1e-3 * step
    return 0.5 * 10.0**places + (single if was_single else 4 * _DOUBLE * largest)


def snap(values: np.ndarray, samples: Callable[[], np.ndarray], slack: float = 0) -> np.ndarray:
    """Return the even points that round to the rising `values`, or `values` itself if there are none.

    `samples` gives the field, or its end, with this axis first. It tells rounded times from a subset of even
    ones, such as 0, 0.2, 0.5, 0.7, which look the same. Any deviation below `slack` steps counts as rounding.
    """
    if len(values) < 3 or not (np.diff(values) > 0).all() or is_even(values):
        return values
    error, step = rounding_error(values), np.ptp(values) / (len(values) - 1)
    # Among few values, or with rounding as coarse as the step, uneven points fit a line by chance.
    if np.median(error) > step / (4 if len(values) >= 16 else 20):
        return values
    even = _even_within(values, np.clip(error, slack * step, step / 4))
    if even is None:
        return values
    if len(values) >= 5 and np.abs(even - values).max() > 1e-3 * step:
        field = samples()
        if _roughness(values[-len(field) :], field) < 0.8 * _roughness(even[-len(field) :], field):
            return values
    return even


def digits_needed(value: float) -> int:
    """Return the significant digits that write a length, as it is or in units of pi; 7 for any more than 6."""
    fits = (n for n in range(1, 7) for near in _rounded(value, n) if math.isclose(near, value, rel_tol=1e-9))
    return next(fits, 7)


def tidy(value: float) -> float:
    """Remove from a length the round-off that computing it left."""
    return next((near for near in _rounded(value, 4) if math.isclose(near, value, rel_tol=1e-9)), value)


def _rounded(value: float, digits: int) -> list[float]:
    return [float(f"{value / unit:.{digits}g}") * unit for unit in (1, math.pi)]


def _even_within(values: np.ndarray, error: np.ndarray) -> np.ndarray | None:
    index = np.arange(len(values))

    def starts(step: float) -> tuple[float, float]:
        return (values - error - step * index).max(), (values + error - step * index).min()

    def room(step: float) -> float:
        low, high = starts(step)
        return high - low

    low, high = (np.ptp(values) + np.array([-2, 2]) * error.max()) / index[-1]
    for _ in range(60):  # room is concave
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = (left, high) if room(left) < room(right) else (low, right)
    if room(low) < 0:
        return None
    step = next(step for step in _simple_steps(low, len(values)) if room(step) >= 0)
    low, high = starts(step)
    usual = (0.0, -step * len(values) / 2, -step * index[-1] / 2, step, step / 2, values[0], (low + high) / 2)
    return next(start for start in usual if low <= start <= high) + step * index


def _simple_steps(step: float, count: int) -> Iterator[float]:
    """Yield steps near this one, first those that make the period, the span or the step a round number."""
    for digits in range(1, 5):
        for cells in (count, count - 1, 1):
            yield from (length / cells for length in _rounded(step * cells, digits))
    yield step


def _roughness(points: np.ndarray, field: np.ndarray) -> float:
    """Return the size of the fourth divided differences, which wrong points inflate."""
    points = (points - points[0]) / np.ptp(points) * len(points)
    field = field.reshape(len(points), -1)
    for order in range(1, 5):
        field = np.diff(field, axis=0) / (points[order:] - points[:-order])[:, None]
    return float(np.median(np.linalg.norm(field, axis=1)))
