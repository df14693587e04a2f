"""The grid of a file: its periods, bounded axes and repeated end points."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ...errors import InputError
from ...space.grid import Grid, same_positions
from ...tensors import to_numpy
from ..lacks import MissingOption
from ..messages import sized
from ..read_options import PERIOD_OR_NULL, option
from ..source import Source
from .periods import CIRCLE, FileAxis, agreeing_period, file_axes, sign_of_ends
from .rounding import is_even, rounding_error, tidy
from .seam import end_gap, ends_are_neighbours, looks_closed, repeats_end


@dataclass(frozen=True)
class Domain:
    grid: Grid
    index: tuple[slice, ...]  # takes the file's space axes to the grid's
    notes: list[str]


def find_domain(source: Source, u: np.ndarray, mask: np.ndarray | None) -> Domain:
    """Find the grid from the coordinates, the options and the snapshots `u`, as (snapshot, field, *space)."""
    if source.positions is not None:
        return _list_of_points(source, mask)
    axes = file_axes(source, u)
    causes = [_why_bounded(axis, mask is not None) for axis in axes]
    found = [_periodic(axis) if why is None else _bounded(axis, why) for axis, why in zip(axes, causes, strict=True)]
    x, periods, index, notes = zip(*found, strict=True)
    bounded = [axis for axis, period in zip(axes, periods, strict=True) if period is None]
    named = _named_weights(source, bounded)
    weights = [
        _weights(axis, named.get(axis.role)) if p is None else None for axis, p in zip(axes, periods, strict=True)
    ]
    spline = source.options.spline
    if spline is None and source.contents.is_forecast:
        spline = any(flag.read().any() for flag in source.contents.near(source.fields[0], ["spline"]))
    grid = Grid([len(points) for points in x], periods, x=x, weights=weights, spline=bool(spline), mask=mask)
    said = [_with_remarks(note, axis) for note, axis in zip(notes, axes, strict=True)]
    return Domain(grid, index, said + _mask_note(mask))


def _mask_note(mask: np.ndarray | None) -> list[str]:
    return (
        []
        if mask is None
        else [f"{mask.sum()} of the {mask.size} points are missing in every snapshot, and are masked"]
    )


def _list_of_points(source: Source, mask: np.ndarray | None) -> Domain:
    if source.options.length not in (None, (None,)):
        raise InputError(f"the points form no grid, so they have no period; leave out {option('length')}")
    axis = FileAxis(source, "x", None, np.empty(0), False, [])
    weights = _weights(axis, next(iter(source.options.weight_names), None))
    grid = Grid(source.size("x"), None, positions=source.positions, weights=weights, mask=mask)
    weighting = "equal weights" if weights is None else axis.remarks[0]
    note = f"the {source.size('x')} points form no grid, so they are a list, and a model has no shift; {weighting}"
    return Domain(grid, (slice(None),), [note, *_mask_note(mask)])


def match_domain(source: Source, u: np.ndarray, grid: Grid, owner: str) -> Domain:
    """Fit a file to a grid that is already known, that of `owner`."""
    if source.positions is not None or (grid.positions is not None and "x" in source.coordinates):
        if source.positions is None or not same_positions(torch.from_numpy(source.positions), grid.positions):
            raise InputError(
                f"the points are not those of {owner}; give the field on the same points, in the same order"
            )
        return Domain(grid, (slice(None),), [])
    axes, shape = file_axes(source, u), source.shape[3:]
    extra = [found - size for found, size in zip(shape, grid.shape, strict=False)]
    fits = len(shape) == len(grid.shape) and all(
        more == 0 or (more == 1 and period is not None and _may_repeat(axis))
        for more, period, axis in zip(extra, grid.length, axes, strict=True)
    )
    if not fits:
        remedies = ["resample it to that grid"]
        if len(shape) != len(grid.shape) or sorted(shape) == sorted(grid.shape):
            remedies.append(f"set {option('axes')}")
        for role, more, period in zip(source.space, extra, grid.length, strict=False):
            if more > 0 and period is None:
                remedies.append(f"take a part with {option(f'{role}_range')}")
            elif more == 1:
                remedies.append(f"set {option('endpoint')} to true")
        raise InputError(
            f"the field has {sized(shape)} points, but {owner} has {sized(grid.shape)}; {', or '.join(remedies)}"
        )
    index, notes = [], []
    for axis, points, more, period in zip(axes, map(to_numpy, grid.x), extra, grid.length, strict=True):
        falls = axis.x is not None and points[0] > points[-1]
        if axis.x is not None:
            _require_same_points(axis, points[::-1] if falls else points, owner, period is not None)
        if more:
            axis.remarks.append("its repeated end point is left out")
        index.append(_index(axis.falls != falls, bool(more)))
        notes += [_with_remarks(f"{axis.name} is on the grid of {owner}", axis)] if axis.remarks else []
    return Domain(grid, tuple(index), notes)


def _with_remarks(note: str, axis: FileAxis) -> str:
    return "; ".join([note, *axis.remarks])


def _index(flip: bool, repeated: bool) -> slice:
    return slice(None, 0 if repeated else None, -1) if flip else slice(-1 if repeated else None)


def _why_bounded(axis: FileAxis, masked: bool) -> str | None:
    """Say why an axis is bounded, and how to overrule that. A periodic axis gives None."""
    if axis.role in axis.source.cuts:
        return f"as {option(f'{axis.role}_range')} takes a part of it"
    if masked:
        return "as the grid has a mask"
    if axis.source.options.length is not None:
        return None if axis.setting("length") else "as asked"
    sign = sign_of_ends(axis)
    return sign and f"as {sign}; if it is periodic, set {option('length')} to its period"


def _bounded(axis: FileAxis, why: str) -> tuple[np.ndarray, None, slice, str]:
    source = axis.source
    x = source.made_up_points(axis.role) if axis.x is None else axis.x[_index(axis.falls, False)]
    if axis.x is None and not axis.setting("length"):
        offer = source.contents.offer(axis.role, source.stored_size(axis.role))
        if offer and source.options.length is None and source.options.axes is None:
            raise _no_coordinates(axis)
        axis.remarks.append("it has no coordinates, so its points are numbered" + offer.replace(", or", "; or else"))
    return x, None, slice(None), f"{axis.name} is bounded: {len(x)} points from {x[0]:g} to {x[-1]:g}, {why}"


def _named_weights(source: Source, bounded: list[FileAxis]) -> dict[str, str]:
    names = source.options.weight_names
    if len(names) > len(bounded):
        raise InputError(f"{option('weights')} is for a bounded axis; mark one with null in {option('length')}")
    if len(names) < len(bounded):  # fewer names are for the last axes that they fit
        sizes = [source.contents.named(name, "weights", source.fields[0])[0].size for name in names]
        fitting = [axis for axis in bounded if source.stored_size(axis.role) in sizes]
        bounded = fitting[-len(names) :] if len(fitting) >= len(names) else bounded
    return {axis.role: name for axis, name in zip(bounded, names, strict=False)}


def _weights(axis: FileAxis, name: str | None) -> np.ndarray | None:
    source, size = axis.source, axis.source.stored_size(axis.role)
    if name is not None:
        found = source.contents.named(name, "weights", source.fields[0])
        if found[0].size != size:
            raise InputError(
                f"{found[0]} does not fit the {size} points along {axis.role}; correct {option('weights')}"
            )
    else:
        near = source.contents.near(source.fields[0], [f"weights_{axis.role}", "weights"])
        # A table holds equal weights as one number.
        found = [v for v in near if v.size == size or (v.size == 1 and source.contents.is_forecast)]
    axis.remarks.append(f"weights from {found[0].leaf}" if found else "trapezoid weights")
    return np.broadcast_to(found[0].read_real().ravel(), size)[source.points(axis.role)] if found else None


def _periodic(axis: FileAxis) -> tuple[np.ndarray, float, slice, str]:
    period = axis.setting("length") or _period_in_file(axis)
    repeated = _has_endpoint(axis, period)
    count, x = len(axis.u) - repeated, axis.x
    if x is None:
        period = period or _default_period(axis)
        x = np.arange(count) * (period / count)
    elif is_even(x):
        own = (x[-1] - x[0]) / (len(x) - 1) * count
        if period is not None and not math.isclose(period, own, rel_tol=1e-3):
            axis.remarks.append(f"the coordinates, whose own period is {own:g}, are scaled to fit")
            x = x * (period / own)
        period = period or tidy(own)
        x = x[0] + np.arange(count) * (period / count)
    elif period is None and not repeated:
        raise MissingOption(
            f"{axis.name} is uneven, so it does not tell the period; set {option('length')} to that, or to null "
            "if the axis has ends",
            code="no_period",
        )
    else:
        period, x = period or x[-1] - x[0], x[:count]
    if axis.falls:
        axis.remarks.append("it is flipped to rise")
    if repeated:
        axis.remarks.append(f"the repeated end point is left out, unless {option('endpoint')} is false")
    kind = "points" if is_even(x) else "uneven points"
    note = f"{axis.name} is periodic: {count} {kind} from {x[0]:g}, period {period:g}"
    return x, float(period), _index(axis.falls, repeated), note


def _period_in_file(axis: FileAxis) -> float | None:
    if (found := agreeing_period(axis)) is None:
        return None
    axis.remarks.extend([f"the period is the file's {found[0]}"] * (found[0] not in (CIRCLE, "period")))
    return found[1]


def _default_period(axis: FileAxis) -> float:
    source = axis.source
    if source.options.axes is None:
        raise _no_coordinates(axis)
    offer = source.contents.offer(axis.role, source.stored_size(axis.role))
    axis.remarks.append(f"2 pi is taken for want of coordinates; set {option('length')} to {PERIOD_OR_NULL}{offer}")
    return 2 * math.pi


def _no_coordinates(axis: FileAxis) -> MissingOption:
    source = axis.source
    return MissingOption(
        f"found no coordinates along {axis.role} for {source.fields[0]}; set {option('length')} to "
        f"{PERIOD_OR_NULL}{source.contents.offer(axis.role, len(axis.u))}"
    )


def _has_endpoint(axis: FileAxis, period: float | None) -> bool:
    x, stated = axis.x, axis.setting("endpoint")
    if stated != "auto" or axis.source.contents.is_forecast:
        return stated is True
    if x is not None and period is not None:
        gaps, left = np.diff(x), period - (x[-1] - x[0])
        if abs(left) < 0.1 * gaps.min():
            if is_even(x) and ends_are_neighbours(axis.u):
                raise InputError(
                    f"{axis.name} spans the whole period {period:g}, but the field differs at its two ends; "
                    f"set {option('endpoint')} to true to drop the last point, or false to keep it"
                )
            return True
        if not is_even(x) or abs(left - gaps[0]) < 0.1 * gaps[0]:
            return False
    repeated = repeats_end(axis.u, x)
    if x is not None and not repeated and looks_closed(x):
        axis.remarks.append(f"the ends differ, so both are kept, unless {option('endpoint')} is true")
    return repeated


def _may_repeat(axis: FileAxis) -> bool:
    if (stated := axis.setting("endpoint")) != "auto":
        return bool(stated)
    return axis.x is not None or (end_gap(axis.u) or 0) < 0.8


def _require_same_points(axis: FileAxis, points: np.ndarray, owner: str, periodic: bool) -> None:
    assert axis.x is not None
    x, span = axis.x[: len(points)], points[-1] - points[0]
    if periodic and (period := axis.setting("length")) is not None and is_even(axis.x):
        x = x * (period / len(x) / (x[1] - x[0]))
    slack = 1e-4 * span + min(2 * rounding_error(x).max() * (not is_even(x)), 0.25 * np.diff(points).min())
    if np.abs((x - x[0]) - (points - points[0])).max() > slack:
        raise InputError(
            f"{axis.name} has {len(x)} points from {x[0]:g} to {x[-1]:g}, which are not those of {owner}, "
            f"from {points[0]:g} to {points[-1]:g}; resample the field"
            + f", or set {option('length')} if only the unit differs"
            * periodic
        )
    if abs(x[0] - points[0]) > slack:
        axis.remarks.append(f"its first point, {x[0]:g}, is called {points[0]:g} there")
