"""A run that its solver wrote in several files, each with a stretch of the times."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..errors import InputError
from .contents import Variable
from .formats.joining import end_to_end, part_of
from .guessing.coordinates import Coordinate
from .read_options import option
from .series import fetch_from
from .source import Source

_LONGEST_GAP = 1.5  # between two parts, in the longest steps within them; more would be a lost snapshot
_SAME = 1e-6  # the relative difference up to which coordinates, or two copies of a snapshot, are the same


def one_run(files: Sequence[Sequence[Source]]) -> Source:
    """Join the files' sources along time. If they are not the parts of one run, an `InputError` says why."""
    if any(len(sources) > 1 for sources in files):
        raise InputError("the files hold several groups each")
    parts = [_with_time_axis(sources[0], files[0][0]) for sources in files]
    for part in parts:
        if "t" not in part.axes or "t" not in part.coordinates or part.coordinates["t"].values.ndim > 1:
            raise InputError(f"{part.path} has no single list of times")
    clock = parts[0].contents.clock(parts[0].coordinates["t"].variable)

    def times(part: Source) -> np.ndarray:
        t, own = part.coordinates["t"].values, part.contents.clock(part.coordinates["t"].variable)
        return clock.convert(t, own) if clock and own else t

    parts = sorted(parts, key=lambda part: times(part)[0])
    first, clock = parts[0], parts[0].contents.clock(parts[0].coordinates["t"].variable)
    counts = [part.size("t") for part in parts]
    for number, (before, after) in enumerate(pairwise(parts)):
        _require_same_run(before, after)
        gap, longest = (
            times(after)[0] - times(before)[-1],
            max(np.diff(times(p)).max(initial=0) for p in (before, after)),
        )
        if abs(gap) <= _SAME * longest and _agree(_snapshot(before, -1), _snapshot(after, 0)):
            counts[number] -= 1  # a restart saves its first state again
        elif not _SAME * longest < gap <= _LONGEST_GAP * longest:
            raise InputError(
                f"{after.path} starts at t = {times(after)[0]:g}, which does not continue {before.path}, "
                f"whose last is {times(before)[-1]:g}",
                code="gap" if gap > _SAME * longest else None,
            )

    def joined(pieces: Sequence[Variable], axis: int = first.axes["t"]) -> Variable:
        named = (replace(v, fetch=partial(fetch_from, p.path, v.read)) for v, p in zip(pieces, parts, strict=True))
        return end_to_end([part_of(v, {axis: range(n)}) for v, n in zip(named, counts, strict=True)], axis)

    variables = dict(first.contents.variables)
    for name in first.options.inputs or ():
        pieces = [part.contents.named(name, "inputs", part.fields[0])[0] for part in parts]
        if first.size("t") not in pieces[0].shape:
            raise InputError(f"{pieces[0]} has no value for each time")
        variables[pieces[0].name] = joined(pieces, pieces[0].shape.index(first.size("t")))
    note = (
        f"{len(parts)} files, from {Path(first.path).name} to {Path(parts[-1].path).name}, continue one another and "
        f"are one run, unless {option('join')} is false"
    )
    paths = [str(part.path) for part, count in zip(parts, counts, strict=True) for _ in range(count)]
    t = np.concatenate([times(part)[:count] for part, count in zip(parts, counts, strict=True)])
    return replace(
        first,
        contents=replace(first.contents, variables=variables, notes=[note, *first.contents.notes], files=paths),
        fields=[*map(joined, zip(*(part.fields for part in parts), strict=True))],
        derivatives=[*map(joined, zip(*(part.derivatives for part in parts), strict=True))],
        coordinates=first.coordinates | {"t": Coordinate(first.coordinates["t"].variable, t)},
    )


def _with_time_axis(part: Source, model: Source) -> Source:
    """A run's last file may hold a single snapshot, whose time axis only another file shows."""
    t = model.coordinates.get("t")
    if "t" in part.axes or t is None or len(part.fields[0].shape) != len(model.fields[0].shape):
        return part
    own = part.contents.variables.get(t.variable.name)
    if own is None or own.size != 1:
        return part
    coordinates = part.coordinates | {"t": Coordinate(own, own.read_real().ravel())}
    return replace(part, axes=part.axes | {"t": model.axes["t"]}, coordinates=coordinates)


def _require_same_run(first: Source, other: Source) -> None:
    def form(part: Source) -> tuple[object, ...]:
        return part.names, part.axes, len(part), part.shape[2:], part.cuts, len(part.derivatives), {*part.coordinates}

    def constants(part: Source) -> list[np.ndarray]:
        names = [name for name in part.options.parameters or () if isinstance(name, str)]
        points = [
            c.values if c.positions is None else c.positions for role, c in part.coordinates.items() if role != "t"
        ]
        return points + [part.contents.named(name, "parameters", part.fields[0])[0].read_real() for name in names]

    if form(first) != form(other) or not all(map(_agree, constants(first), constants(other))):
        raise InputError(f"{other.path} differs from {first.path} in its fields, grid or parameters")


def _snapshot(part: Source, time: int) -> np.ndarray:
    return part.read(range(1), np.arange(part.size("t"))[[time]])


def _agree(first: np.ndarray, other: np.ndarray) -> bool:
    slack = _SAME * np.abs(np.nan_to_num(first)).max()
    return first.shape == other.shape and np.allclose(first, other, 0, slack, equal_nan=True)
