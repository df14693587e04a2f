"""The times of each trajectory, and which snapshots are taken."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import InputError
from ...limits import LAZY_VALUES, check_size
from ...space.clock import Clock, is_dated
from ..lacks import MissingOption
from ..read_options import ReadOptions, option
from ..source import Source
from .rounding import is_even, snap

_SAMPLE_VALUES = 2**22
_FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class Times:
    rows: list[np.ndarray]  # one per trajectory
    picks: list[range]  # the snapshots in the file that they belong to
    notes: list[str]


def first_clock(sources: Iterable[Source]) -> Clock | None:
    return next(filter(None, map(_own_clock, sources)), None)


def find_times(source: Source, clock: Clock | None) -> Times:
    """Find the times that the options choose, in `clock`."""
    options, count = source.options, source.size("t")
    check_size((max(count, len(source)),), "the list of snapshots", "keep fewer of them")
    step = options.stride or 1
    order = range(count)[:: 1 if step > 0 else -1]
    stored, note = _stored(source, order) if "t" in source.coordinates and not options.dt else _made_up(source)
    rows, picks = [], []
    for row in stored:
        row, conversion = converted(row, _own_clock(source), clock)
        part = _window(row, options, clock)
        rows.append(row[part][:: abs(step)])
        picks.append(order[part][:: abs(step)])
    notes = [note, *conversion]
    if options.window or step != 1:
        taken = f"took {len(rows[0])} of the {len(stored[0])} snapshots, from {rows[0][0]:g} to {rows[0][-1]:g}"
        notes.append(taken + (", the last in the file first" if step < 0 else ""))
    copies = len(source) // len(rows)
    return Times(rows * copies, picks * copies, notes)


def converted(t: np.ndarray, own: Clock | None, clock: Clock | None) -> tuple[np.ndarray, list[str]]:
    """Convert times from the clock `own` to `clock`, and return a note if the two differ."""
    if own == clock:
        return t, []
    if own is None:
        return t, [f"the times have no unit, and are taken as {clock}"]
    if clock is None:
        return t, unchecked(own)
    return clock.convert(t, own), [f"the times are converted from {own.label} to {clock.label}"]


def unchecked(own: Clock | None) -> list[str]:
    """Return the note for times with a unit that go to a model whose times have none."""
    return [f"the times are in {own}, but the model's have no unit; check that they are the same"] if own else []


def _own_clock(source: Source) -> Clock | None:
    coordinate = source.coordinates.get("t")
    return None if coordinate is None or source.options.dt else source.contents.clock(coordinate.variable)


def _stored(source: Source, order: range) -> tuple[list[np.ndarray], str]:
    coordinate, clock = source.coordinates["t"], _own_clock(source)
    name, stored = coordinate.variable.leaf, _rows(source, coordinate.values, order.step)
    rows, remark = [], ""
    for member, row in enumerate(stored):
        if _ends_twice(source, row, order, range(len(source)) if len(stored) == 1 else range(member, member + 1)):
            row, remark = row[:-1], "; the last snapshot is stored twice, and taken once"
        _require_rising(row, name if len(stored) == 1 else f"{name} of trajectory {member}", order)
        exact = source.contents.is_forecast or (clock is not None and clock.origin and (row == row.round()).all())
        rows.append(row if exact else snap(row, partial(_samples, source, member, order[: len(row)])))
    t = rows[0]
    spacing = f", {(t[-1] - t[0]) / max(len(t) - 1, 1):g} apart" if is_even(t) else ", unevenly spaced"
    note = f"times from {name}: {len(t)} from {t[0]:g} to {t[-1]:g}{spacing if len(t) > 1 else ''}"
    if not np.array_equal(t, stored[0][: len(t)]):
        remark = f"; rounding is undone, which {option('dt')} overrides{remark}"
    return rows, note + ("" if clock is None else f", in {clock.label}") + remark


def _made_up(source: Source) -> tuple[list[np.ndarray], str]:
    dt, count = source.options.dt, source.size("t")
    if dt is None and source.options.axes is None:
        # A variable named dt is as often the solver's step as the spacing of the snapshots.
        raise MissingOption(
            f"found no times for {source.fields[0]}; set {option('dt')} to the time between snapshots"
            + source.contents.offer("t", count),
            {"dt": 1.0},
        )
    note = f"{count} times {dt or 1:g} apart" + ("" if dt else f", for want of any; set {option('dt')}")
    return [np.arange(count) * (dt or 1.0)], note


def _rows(source: Source, values: np.ndarray, step: int) -> list[np.ndarray]:
    if values.ndim == 1:
        return [values[::step]]
    if source.axes.get("trajectory", 0) > source.axes["t"] and values.shape[0] == source.size("t"):
        values = values.T
    values = values if values.shape == source.shape[:2] else values.T
    if values.shape != source.shape[:2]:
        raise InputError(
            f"{source.coordinates['t'].variable} must be a vector, or have a row for each of the "
            f"{len(source)} trajectories; set {option('t')} or {option('axes')}"
        )
    # NaN at the end pads a shorter trajectory.
    return [row[: len(row) - int(np.isfinite(row[::-1]).argmax())] for row in values[:, ::step]]


def _ends_twice(source: Source, t: np.ndarray, order: range, members: range) -> bool:
    """Tell whether the last snapshot was saved again at the same time, as solvers do when they stop."""
    if len(t) < 2 or t[-1] != t[-2]:
        return False
    u = source.read(members, order[len(t) - 2 : len(t)])
    return np.array_equal(u[:, 0], u[:, 1], equal_nan=True)


def _require_rising(t: np.ndarray, name: str, order: range) -> None:
    wrong = np.flatnonzero(~np.isfinite(t) | (np.diff(t, prepend=-np.inf) <= 0))
    if len(wrong):
        at = wrong[0]
        remedy = f"sort the snapshots and remove repeated ones, or set {option('dt')} if they are even"
        if at and (np.diff(t) < 0).all():
            remedy = f"set {option('stride')} to {-order.step} to read them the other way round"
        raise InputError(
            f"times must be finite and increase, but {name} is {t[at]:g} at snapshot {order[at]}"
            + (f", after {t[at - 1]:g}" if at else "")
            + f"; {remedy}"
        )


def _window(t: np.ndarray, options: ReadOptions, clock: Clock | None) -> slice:
    if options.window is None:
        return slice(len(t))
    low, high = (_instant(end, clock, far) for end, far in zip(options.window, (-np.inf, np.inf), strict=True))
    slack = 1e-3 * np.diff(t).min(initial=np.ptp(t))
    inside = np.flatnonzero((t >= low - slack) & (t <= high + slack))
    if not len(inside):
        raise InputError(
            f"no snapshot lies from {low:g} to {high:g}, since the times run from {t[0]:g} to {t[-1]:g}"
            f"{'' if clock is None else f' {clock}'}; correct {option('window')}"
        )
    return slice(inside[0], inside[-1] + 1)


def _instant(end: float | str | None, clock: Clock | None, default: float) -> float:
    if not isinstance(end, str):
        return default if end is None else end
    if not is_dated(end):
        raise InputError(f"{option('window')} cannot hold {end!r}; give a time, or a date such as 2020-01-31T06:00")
    if clock is None or clock.origin is None:
        raise InputError(f"the times are not dates; give {option('window')} as numbers")
    return float(clock.numbers(end))


def _samples(source: Source, member: int, times: range) -> np.ndarray:
    """Read the last snapshots, where rounding is coarsest, or all of a file that is not large."""
    times = times[-max(LAZY_VALUES // source.snapshot_values, _FEWEST_SAMPLES) :]
    thin = source.part(source.thinning(_SAMPLE_VALUES // len(times)))
    return np.nan_to_num(thin.read(range(member, member + 1), times)[0])
