"""The times of each trajectory."""

from functools import partial

import numpy as np

from ..errors import InputError
from .options import option
from .rounding import is_even, snap
from .source import Source


def find_times(source: Source) -> tuple[list[np.ndarray], str]:
    """One vector per trajectory, and the line that says where they came from."""
    coordinate, dt = source.coordinates.get("t"), source.options.dt
    if coordinate is None or dt is not None:
        return _made_up(source)
    name, stored = coordinate.variable.leaf, _rows(source, coordinate.values)
    rows = []
    for member, row in enumerate(stored):
        _require_rising(row, name if len(stored) == 1 else f"{name} of trajectory {member}")
        rows.append(row if source.contents.is_forecast else snap(row, partial(_samples, source, member, len(row))))
    t = rows[0]
    spacing = f", {(t[-1] - t[0]) / max(len(t) - 1, 1):g} apart" if is_even(t) else ", unevenly spaced"
    note = f"times from {name}: {len(t)} from {t[0]:g} to {t[-1]:g}{spacing if len(t) > 1 else ''}"
    if t is not stored[0]:
        note += f" once rounding is undone; {option('dt')} overrides this"
    return rows * (len(source) // len(rows)), note


def _made_up(source: Source) -> tuple[list[np.ndarray], str]:
    dt, count = source.options.dt, source.size("t")
    if dt is None and source.options.axes is None:
        # A variable named dt is as often the solver's step as the spacing of the snapshots.
        raise InputError(
            f"found no times for {source.fields[0]}; set {option('dt')} to the time between snapshots, "
            f"or {option('t')} to one of {source.contents.summary()}"
        )
    note = f"{count} times {dt or 1:g} apart" + ("" if dt else f", for want of any; set {option('dt')}")
    return [np.arange(count) * (dt or 1.0)] * len(source), note


def _rows(source: Source, values: np.ndarray) -> list[np.ndarray]:
    if values.ndim == 1:
        return [values]
    if source.axes.get("trajectory", 0) > source.axes["t"] and values.shape[0] == source.size("t"):
        values = values.T
    values = values if values.shape == source.shape[:2] else values.T
    if values.shape != source.shape[:2]:
        raise InputError(
            f"{source.coordinates['t'].variable} must be a vector, or have a row for each of the "
            f"{len(source)} trajectories; set {option('t')} or {option('axes')}"
        )
    # NaN at the end pads a shorter trajectory.
    return [row[: len(row) - int(np.isfinite(row[::-1]).argmax())] for row in values]


def _require_rising(t: np.ndarray, name: str) -> None:
    wrong = np.flatnonzero(~np.isfinite(t) | (np.diff(t, prepend=-np.inf) <= 0))
    if len(wrong):
        at = wrong[0]
        raise InputError(
            f"times must be finite and increase, but {name} is {t[at]:g} at snapshot {at}"
            + (f", after {t[at - 1]:g}" if at else "")
            + f"; sort the snapshots and remove repeated ones, or set {option('dt')} if they are even"
        )


def _samples(source: Source, member: int, count: int) -> np.ndarray:
    return source.read(slice(member, member + 1), slice(count))[0]
