"""A file's space axes one at a time, and whether each has ends."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ..names import LATITUDES, LONGITUDES, SPACE, period_names
from ..read_options import option
from ..source import Source
from .rounding import is_even, snap
from .seam import FEWEST_POINTS, has_ends, is_broken, is_pinned

_SLACK = 1e-4  # in cells, as `Grid` allows: covers points that were summed up in float32
_VALUES_IN_3D = 2**19
CIRCLE = "period of longitudes"


@dataclass(frozen=True)
class FileAxis:
    """One space axis as the file has it, turned to rise."""

    source: Source
    role: str
    x: np.ndarray | None
    u: np.ndarray  # some snapshots, with this axis first
    falls: bool
    remarks: list[str]

    def setting(self, name: str) -> Any:
        return self.source.options.along(name, self.role)

    @property
    def stated_period(self) -> float | bool | None:
        coordinate = self.source.coordinates.get(self.role)
        return coordinate.variable.period if coordinate else None

    @property
    def name(self) -> str:
        coordinate = self.source.coordinates.get(self.role)
        field = self.source.fields[0]
        leaf = self.role if coordinate is None else coordinate.variable.leaf
        if coordinate is not None and coordinate.variable.name in field.scales:  # which may be named by a hash
            leaf = field.dims[field.scales.index(coordinate.variable.name)]
        return self.role if leaf == self.role else f"{self.role} ({leaf})"

    def is_called(self, names: tuple[str, ...]) -> bool:
        """Tell whether the coordinates have one of these as their name, standard name or unit."""
        if (coordinate := self.source.coordinates.get(self.role)) is None:
            return False
        texts = [self.source.contents.attribute(coordinate.variable, key) for key in ("units", "standard_name")]
        return any(text.lower() in names for text in (coordinate.variable.leaf, *texts))


def file_axes(source: Source, u: np.ndarray) -> list[FileAxis]:
    """Return the axes of the snapshots `u`, as (snapshot, field, *space)."""
    axes = []
    for dim, role in enumerate(source.space, -len(source.space)):
        along, coordinate = np.moveaxis(u, dim, 0), source.coordinates.get(role)
        if len(along) < 2:
            raise InputError(f"{source.fields[0]} has one point along {role}; set {option('axes')}")
        if len(source.space) == 3:  # a sample of the lines tells as much as all of them
            step = math.ceil(math.sqrt(u.size / _VALUES_IN_3D))
            along = np.ascontiguousarray(
                along[..., step // 2 :: step, ::step] if min(along.shape[-2:]) > step else along
            )
        if coordinate is None:
            axes.append(FileAxis(source, role, None, along, False, []))
            continue
        x = np.where(np.isfinite(coordinate.values), coordinate.values, np.nan)
        falls = bool(x[0] > x[-1])
        if len(wrong := np.flatnonzero(~(np.diff(-x if falls else x) > 0))):
            raise InputError(
                f"{coordinate.variable.name} must rise or fall throughout, but goes from {x[wrong[0]]:g} to "
                f"{x[wrong[0] + 1]:g} at point {wrong[0] + 1}; sort the points"
                + source.contents.offer(role, len(x), coordinate.variable)
            )
        x, along = (x[::-1], along[::-1]) if falls else (x, along)
        even = x if source.contents.is_forecast else snap(x, along.view, _SLACK)
        remarks = [] if even is x else ["rounded coordinates are made even"]
        axes.append(FileAxis(source, role, even, along, falls, remarks))
    return axes


def stated_periods(axis: FileAxis) -> dict[str, float]:
    """Return the file's own numbers that may be this axis's period, by name."""
    source, found = axis.source, {}
    if isinstance(axis.stated_period, float):
        return {"period": axis.stated_period}
    for variable in source.contents.near(source.fields[0], period_names(axis.role)):
        if variable.size in (1, len(source.space)):
            found[variable.leaf] = float(variable.read_real().flat[SPACE.index(axis.role) % variable.size])
    return found | ({CIRCLE: 360.0} if axis.is_called(LONGITUDES) else {})


def agreeing_period(axis: FileAxis) -> tuple[str, float] | None:
    """Find a stated period that agrees with the coordinates, and its name. A stated L may be half of it."""
    x = axis.x
    for name, period in stated_periods(axis).items():
        if x is None:
            agrees = 0 < period < math.inf
        elif is_even(x):
            cells = period / (x[1] - x[0])
            agrees = min(abs(cells - len(x)), abs(cells - len(x) + 1)) < 0.01
            agrees &= axis.setting("endpoint") in ("auto", cells < len(x) - 0.5)
        elif axis.source.contents.is_forecast:
            agrees = period > x[-1] - x[0]
        else:
            agrees = -0.01 * np.diff(x).min() < period - (x[-1] - x[0]) < 2 * np.diff(x).max()
        if agrees:
            return name, period
    return None


def sign_of_ends(axis: FileAxis) -> str | None:
    """Say why an axis that the options leave open is not periodic. A periodic axis gives None."""
    x, alone = axis.x, len(axis.source.space) == 1
    stated = {name: value for name, value in stated_periods(axis).items() if name.startswith("period")}
    if axis.stated_period is False or any(map(math.isnan, stated.values())):
        return "the file says so"
    if axis.stated_period or (alone and axis.setting("endpoint") != "auto"):
        return None
    if x is not None and (found := agreeing_period(axis)) and found[0] in stated:  # a mere length says nothing of ends
        return None
    if axis.is_called(LATITUDES):
        return "it is a latitude"
    if x is not None and axis.is_called(LONGITUDES) and 7 < x[-1] - x[0] < 360 - 2 * np.diff(x).max():  # not radians
        return "it covers a part of the globe"
    if len(axis.u) < FEWEST_POINTS:
        return "it has too few points to look periodic"
    if x is not None and not is_even(x) and (not alone or is_pinned(axis.u)):
        return "its points are uneven"
    # Beside another axis, even a slight bend is taken for a wall.
    if (not alone and is_broken(axis.u)) or has_ends(axis.u):
        return "the field does not continue from one end to the other"
    return None
