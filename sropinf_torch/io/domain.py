"""The grid of a file: its periods, bounded axes and repeated end points."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..space.grid import Grid
from ..tensors import to_numpy
from .messages import sized
from .names import period_names
from .options import option
from .rounding import is_even, rounding_error, snap, tidy
from .seam import end_gap, ends_are_neighbours, is_broken, looks_closed, repeats_end
from .source import Source

_SLACK = 1e-4  # in cells, as `Grid` allows: covers points that were summed up in float32


@dataclass(frozen=True)
class Domain:
    grid: Grid
    index: tuple[slice, ...]  # takes the file's space axes to the grid's
    notes: list[str]


@dataclass(frozen=True)
class _Line:
    """One space axis as the file has it, turned to rise."""

    source: Source
    role: str
    x: np.ndarray | None
    u: np.ndarray  # some snapshots, with this axis first
    falls: bool
    remarks: list[str]

    def setting(self, name: str) -> Any:
        value = getattr(self.source.options, name)
        return value["xy".index(self.role)] if isinstance(value, tuple) else value

    @property
    def name(self) -> str:
        coordinate = self.source.coordinates.get(self.role)
        leaf = self.role if coordinate is None else coordinate.variable.leaf
        return self.role if leaf == self.role else f"{self.role} ({leaf})"


def find_domain(source: Source, u: np.ndarray) -> Domain:
    """The grid that the coordinates, the options and the snapshots `u`, as (..., *space), point to."""
    lines, length = _lines(source, u), source.options.length
    if length is not None and isinstance(length, tuple) != (len(lines) == 2):
        wanted = "a pair, as in 2pi,2pi or 2pi,null" if len(lines) == 2 else "one number"
        raise InputError(f"the field has {len(lines)} space axes, so {option('length')} must be {wanted}")
    bounded = [len(lines) == 2 and _is_bounded(line) for line in lines]
    if all(bounded):
        raise InputError(f"neither x nor y looks periodic; set {option('length')}, as in 2pi,2pi or 2pi,null")
    axes = [(_bounded if flag else _periodic)(line) for line, flag in zip(lines, bounded, strict=True)]
    x, periods, index, notes = zip(*axes, strict=True)
    if source.options.weights and not any(bounded):
        raise InputError(f"{option('weights')} is for a bounded axis; mark one with null in {option('length')}")
    weights = [_weights(line) if flag else None for line, flag in zip(lines, bounded, strict=True)]
    spline = source.options.spline
    if spline is None and source.contents.is_forecast:
        spline = any(flag.read().any() for flag in source.contents.near(source.fields[0], ["spline"]))
    grid = Grid([len(points) for points in x], periods, x=x, weights=weights, spline=bool(spline))
    return Domain(grid, index, [_with_remarks(note, line) for note, line in zip(notes, lines, strict=True)])


def match_domain(source: Source, u: np.ndarray, grid: Grid, owner: str) -> Domain:
    """Fit a file to a grid that is already known, that of `owner`."""
    lines, shape = _lines(source, u), source.shape[3:]
    extra = [found - size for found, size in zip(shape, grid.shape, strict=False)]
    fits = len(shape) == len(grid.shape) and all(
        more == 0 or (more == 1 and period is not None and _may_repeat(line))
        for more, period, line in zip(extra, grid.length, lines, strict=True)
    )
    if not fits:
        raise InputError(
            f"the field has {sized(shape)} points, but {owner} has {sized(grid.shape)}; resample it to that "
            f"grid, or set {option('axes')} or {option('endpoint')}"
        )
    index, notes = [], []
    for line, points, more in zip(lines, map(to_numpy, grid.x), extra, strict=True):
        falls = line.x is not None and points[0] > points[-1]
        if line.x is not None:
            _require_same_points(line, points[::-1] if falls else points, owner)
        if more:
            line.remarks.append("its repeated end point is left out")
        index.append(_index(line.falls != falls, bool(more)))
        notes += [_with_remarks(f"{line.name} is on the grid of {owner}", line)] if line.remarks else []
    return Domain(grid, tuple(index), notes)


def _with_remarks(note: str, line: _Line) -> str:
    return "; ".join([note, *line.remarks])


def _index(flip: bool, repeated: bool) -> slice:
    return slice(None, 0 if repeated else None, -1) if flip else slice(-1 if repeated else None)


def _lines(source: Source, u: np.ndarray) -> list[_Line]:
    lines = []
    for axis, role in enumerate(source.space, -len(source.space)):
        along, coordinate = np.moveaxis(u, axis, 0), source.coordinates.get(role)
        if len(along) < 2:
            raise InputError(f"{source.fields[0]} has one point along {role}; set {option('axes')}")
        if coordinate is None:
            lines.append(_Line(source, role, None, along, False, []))
            continue
        x = np.where(np.isfinite(coordinate.values), coordinate.values, np.nan)
        falls = bool(x[0] > x[-1])
        if len(wrong := np.flatnonzero(~(np.diff(-x if falls else x) > 0))):
            raise InputError(
                f"{coordinate.variable.name} must rise or fall throughout, but goes from {x[wrong[0]]:g} to "
                f"{x[wrong[0] + 1]:g} at point {wrong[0] + 1}; sort the points, or set {option(role)}"
            )
        x, along = (x[::-1], along[::-1]) if falls else (x, along)
        even = x if source.contents.is_forecast else snap(x, along.view, _SLACK)
        remarks = [] if even is x else ["rounded coordinates are made even"]
        lines.append(_Line(source, role, even, along, falls, remarks))
    return lines


def _stated_periods(line: _Line) -> dict[str, float]:
    """The file's own numbers that may be this axis's period, by name."""
    source, found = line.source, {}
    for variable in source.contents.near(source.fields[0], period_names(line.role)):
        if variable.size in (1, len(source.space)):
            found[variable.leaf] = float(variable.read_real().flat["xy".index(line.role) % variable.size])
    return found


def _is_bounded(line: _Line) -> bool:
    if line.source.options.length is not None:
        return line.setting("length") is None
    if line.source.contents.is_forecast and (stated := _stated_periods(line)):
        return math.isnan(next(iter(stated.values())))
    return (line.x is not None and not is_even(line.x)) or is_broken(line.u)


def _bounded(line: _Line) -> tuple[np.ndarray, None, slice, str]:
    x = np.arange(len(line.u), dtype=float) if line.x is None else line.x[_index(line.falls, False)]
    note = f"{line.name} is bounded: {len(x)} points from {x[0]:g} to {x[-1]:g}"
    if line.source.options.length is None:
        line.remarks.append(f"set {option('length')} if it is periodic")
    return x, None, slice(None), note


def _weights(line: _Line) -> np.ndarray | None:
    source, name = line.source, line.source.options.weights
    if name is not None:
        found = source.contents.named(name, "weights", source.fields[0])
    else:
        found = [v for v in source.contents.near(source.fields[0], ["weights"]) if v.size == len(line.u)]
    line.remarks.append(f"weights from {found[0].leaf}" if found else "trapezoid weights")
    return found[0].read_real().ravel() if found else None


def _periodic(line: _Line) -> tuple[np.ndarray, float, slice, str]:
    period = line.setting("length") or _period_in_file(line)
    repeated = _has_endpoint(line, period)
    count, x = len(line.u) - repeated, line.x
    if x is None:
        period = period or _default_period(line)
        x = np.arange(count) * (period / count)
    elif is_even(x):
        own = (x[-1] - x[0]) / (len(x) - 1) * count
        if period is not None and not math.isclose(period, own, rel_tol=1e-3):
            line.remarks.append(f"the coordinates, whose own period is {own:g}, are scaled to fit")
            x = x * (period / own)
        period = period or tidy(own)
        x = x[0] + np.arange(count) * (period / count)
    elif period is None and not repeated:
        raise InputError(f"{line.name} is uneven, so it does not tell the period; set {option('length')}")
    else:
        period, x = period or x[-1] - x[0], x[:count]
    if line.falls:
        line.remarks.append("it is flipped to rise")
    if repeated:
        line.remarks.append(f"the repeated end point is left out, unless {option('endpoint')} is false")
    kind = "points" if is_even(x) else "uneven points"
    note = f"{line.name} is periodic: {count} {kind} from {x[0]:g}, period {period:g}"
    return x, float(period), _index(line.falls, repeated), note


def _period_in_file(line: _Line) -> float | None:
    """A stated period that agrees with the coordinates: L is as often half of it."""
    x = line.x
    for name, period in _stated_periods(line).items():
        if x is None:
            agrees = 0 < period < math.inf
        elif line.source.contents.is_forecast:
            agrees = period > x[-1] - x[0]
        elif is_even(x):
            cells = period / (x[1] - x[0])
            agrees = min(abs(cells - len(x)), abs(cells - len(x) + 1)) < 0.01
            agrees &= line.setting("endpoint") in ("auto", cells < len(x) - 0.5)
        else:
            agrees = -0.01 * np.diff(x).min() < period - (x[-1] - x[0]) < 2 * np.diff(x).max()
        if agrees:
            line.remarks.append(f"the period is the file's {name}")
            return period
    return None


def _default_period(line: _Line) -> float:
    source = line.source
    if source.options.axes is None:
        raise InputError(
            f"found no coordinates along {line.role} for {source.fields[0]}; set {option('length')} to the "
            f"period, or {option(line.role)} to one of {source.contents.summary()}"
        )
    line.remarks.append(f"2 pi is taken for want of coordinates; set {option('length')}")
    return 2 * math.pi


def _has_endpoint(line: _Line, period: float | None) -> bool:
    x, stated = line.x, line.setting("endpoint")
    if stated != "auto" or line.source.contents.is_forecast:
        return stated is True
    if x is not None and period is not None:
        gaps, left = np.diff(x), period - (x[-1] - x[0])
        if abs(left) < 0.1 * gaps.min():
            if is_even(x) and ends_are_neighbours(line.u):
                raise InputError(
                    f"{line.name} spans the whole period {period:g}, but the field differs at its two ends; "
                    f"set {option('endpoint')} to true to drop the last point, or false to keep it"
                )
            return True
        if not is_even(x) or abs(left - gaps[0]) < 0.1 * gaps[0]:
            return False
    repeated = repeats_end(line.u, x)
    if x is not None and not repeated and looks_closed(x):
        line.remarks.append(f"the ends differ, so both are kept, unless {option('endpoint')} is true")
    return repeated


def _may_repeat(line: _Line) -> bool:
    if (stated := line.setting("endpoint")) != "auto":
        return bool(stated)
    return line.x is not None or (end_gap(line.u) or 0) < 0.8


def _require_same_points(line: _Line, points: np.ndarray, owner: str) -> None:
    assert line.x is not None
    x, span = line.x[: len(points)], points[-1] - points[0]
    if (period := line.setting("length")) is not None and is_even(line.x):
        x = x * (period / len(x) / (x[1] - x[0]))
    slack = 1e-4 * span + min(2 * rounding_error(x).max() * (not is_even(x)), 0.25 * np.diff(points).min())
    if np.abs((x - x[0]) - (points - points[0])).max() > slack:
        raise InputError(
            f"{line.name} has {len(x)} points from {x[0]:g} to {x[-1]:g}, which are not those of {owner}, "
            f"from {points[0]:g} to {points[-1]:g}; resample the field, or set {option('length')} if only "
            "the unit differs"
        )
    if abs(x[0] - points[0]) > slack:
        line.remarks.append(f"its first point, {x[0]:g}, is called {points[0]:g} there")
