"""Which axis of an array is which: from options, then names, then sizes."""

from dataclasses import dataclass
from itertools import combinations, permutations
from typing import TypeAlias

import numpy as np

from ...errors import InputError
from ...limits import LAZY_VALUES
from ...space.layout import Layout
from ..contents import Contents, Variable
from ..lacks import MissingOption
from ..messages import listing, sized
from ..names import OTHER_SPACE, ROLES, SPACE, role_named
from ..read_options import PERIOD_OR_NULL, ReadOptions, option
from .coordinates import Coordinate, dimension_variable, only_numbers, role_of_dimension
from .seam import is_broken
from .stacked import suggestion

Axes: TypeAlias = dict[str, int]  # from a role to the axis that has it; the other axes are singletons

_MOST_FIELDS = 8  # an unnamed axis any longer could as well be space


@dataclass(frozen=True)
class AxisEvidence:
    contents: Contents
    field: Variable
    coordinates: dict[str, Coordinate]
    options: ReadOptions
    layout: Layout | None  # the model's, when the file is read for one
    field_count: int  # how many fields the array must hold, where that is known

    def free(self, axes: Axes) -> list[int]:
        return [i for i, size in enumerate(self.field.shape) if size > 1 and i not in axes.values()]


def find_axes(evidence: AxisEvidence) -> Axes:
    field, stated = evidence.field, evidence.options.axes
    if stated is not None:
        if (axes := _spread(stated, field)) is None:
            raise InputError(f"{option('axes')} names {len(stated)} axes, which does not fit {field}")
        return axes
    if axes := _recorded_axes(evidence):
        return axes
    named = named_axes(evidence)
    choices = _prefer_usual(_sized_axes(evidence, named), evidence)
    completed = [_complete(choice, evidence) for choice in choices]
    if len(completed) == 1 and completed[0] is not None:
        return completed[0]
    raise _ambiguity(evidence, choices)


def spelled(axes: Axes) -> str:
    return ",".join(sorted(axes, key=axes.__getitem__))


def _spread(roles: tuple[str, ...], field: Variable) -> Axes | None:
    for places in (range(len(field.shape)), [i for i, size in enumerate(field.shape) if size > 1]):
        if len(places) == len(roles):
            return dict(zip(roles, places, strict=True))
    return None


def _recorded_axes(evidence: AxisEvidence) -> Axes | None:
    """Read the order in a forecast's `axes` attribute. Other programs leave it stale, so names overrule it."""
    recorded = tuple(",".join(evidence.contents.texts.get("axes", [])).split(","))
    if "x" not in recorded or not set(recorded) <= set(ROLES):
        return None
    named = tuple("t" if dim == "snapshot" else role_named(dim) or "" for dim in evidence.field.dims)
    axes = _spread(named if sorted(named) == sorted(recorded) else recorded, evidence.field)
    return axes if axes and all(axes.get(role) == axis for axis, role in enumerate(named) if role) else None


def named_axes(evidence: AxisEvidence) -> Axes:
    """Return the axes that dimension names or a meshgrid settle."""
    field, axes = evidence.field, {}
    for role, coordinate in evidence.coordinates.items():
        dims = [d for d, n in zip(coordinate.variable.dims, coordinate.variable.shape, strict=False) if n > 1]
        if coordinate.variable.name in field.scales:
            axes[role] = field.scales.index(coordinate.variable.name)
        elif len(dims) == 1 and dims[0] and field.dims.count(dims[0]) == 1:
            axes[role] = field.dims.index(dims[0])
        elif coordinate.mesh_axis is not None and coordinate.variable.extents == field.extents:
            axes[role] = evidence.free({})[coordinate.mesh_axis]
    for axis in evidence.free(axes) if field.dims else []:
        found = role_of_dimension(evidence.contents, field, axis)
        if found and found not in axes:
            axes[found] = axis
    others = _other_space(evidence, axes)
    space = [axes.pop(role) for role in SPACE if role in axes] + others
    return axes | dict(zip(SPACE, space, strict=False))


def _other_space(evidence: AxisEvidence, axes: Axes) -> list[int]:
    """Find the further axes that are space, in an order that does not depend on the file's.

    They have a name such as r or depth, or else true coordinates and lie on the same side of time as space does.
    """
    contents, field, found = evidence.contents, evidence.field, {}
    unplaced = [c for role, c in evidence.coordinates.items() if role in SPACE and role not in axes]
    known = [axes[role] for role in SPACE if role in axes]
    for axis in evidence.free(axes) if field.dims and not unplaced else []:
        name, own = field.dims[axis], dimension_variable(contents, field, axis)
        if own is None or role_of_dimension(contents, field, axis):
            continue
        if name.lower() in OTHER_SPACE:
            found[OTHER_SPACE.index(name.lower()), name] = axis
        elif "t" in axes and (axis > axes["t"]) == (known[0] > axes["t"] if known else True) and not only_numbers(own):
            found[len(OTHER_SPACE), name] = axis
    return [found[key] for key in sorted(found)]


def _sized_axes(evidence: AxisEvidence, named: Axes) -> list[Axes]:
    """List every way to give the remaining coordinates an axis of their size."""
    sizes = {role: coordinate.sizes for role, coordinate in evidence.coordinates.items()}
    options, layout = evidence.options, evidence.layout
    if layout is None:
        spare = {"z": not options.z, "y": not options.y, "t": options.dt is not None, "x": options.length is not None}
    else:
        space = dict(zip(SPACE, layout.grid.shape, strict=False))
        sizes = {role: {n, n + 1} for role, n in space.items()} | sizes
        spare = {"y": "y" not in space, "t": len(evidence.field.extents) <= len(space) + (evidence.field_count > 1)}
        sizes = {role: allowed for role, allowed in sizes.items() if not spare.get(role)}
        spare = {"z": "z" not in space} | spare
    if evidence.field_count > 1:
        sizes["field"] = {evidence.field_count}
    optional = [role for role in spare if spare[role]]
    for dropped in (part for count in range(len(optional) + 1) for part in combinations(optional, count)):
        roles = [role for role in sizes if role not in named and role not in dropped]
        roles = [role for role in roles if role != "z" or "y" in (*roles, *named)]
        ways = [dict(zip(roles, way, strict=True)) for way in permutations(evidence.free(named), len(roles))]
        if ways := [w for w in ways if all(evidence.field.shape[w[role]] in sizes[role] for role in roles)]:
            return [named | way for way in ways]
    raise _mismatch(evidence)


def _prefer_usual(choices: list[Axes], evidence: AxisEvidence) -> list[Axes]:
    """Settle the ties that a meshgrid decides or that change no more than a label."""
    for first, second in combinations(SPACE, 2):
        a, b = evidence.coordinates.get(first), evidence.coordinates.get(second)
        if a and b and a.mesh_axis is not None and b.mesh_axis is not None:
            before = a.mesh_axis < b.mesh_axis
            choices = [c for c in choices if second not in c or (c[first] < c[second]) == before] or choices
    for first, second in combinations(SPACE, 2):
        a, b = evidence.coordinates.get(first), evidence.coordinates.get(second)
        if not (a and b) or np.array_equal(a.values, b.values):
            swapped = [
                c | {first: c[second], second: c[first]} for c in choices if second in c and c[first] < c[second]
            ]
            choices = [c for c in choices if c not in swapped]
    t = evidence.coordinates.get("t")
    if t and t.variable.extents[1:] and len(t.variable.extents) == 2:
        # Times for each trajectory have their time axis where the field has it, or along their mesh.
        length = t.values.size if t.mesh_axis is not None else t.values.shape[_time_axis(t.values)]
        choices = [c for c in choices if "t" not in c or evidence.field.shape[c["t"]] == length] or choices
    if len({(*map(c.get, "txyz"),) for c in choices}) == 1:
        choices = choices[-1:]  # as many members as fields: members come first
    return choices


def _time_axis(times: np.ndarray) -> int:
    """Find the time axis in a matrix of each trajectory's times: the one along which they rise, or the longer."""
    rising = [axis for axis in (0, 1) if not (np.diff(times, axis=axis) <= 0).any()]
    return rising[0] if len(rising) == 1 else int(times.shape[1] >= times.shape[0])


def _complete(axes: Axes, evidence: AxisEvidence) -> Axes | None:
    """Give roles to the axes that have no coordinates, where only one reading is usual."""
    free, shape = evidence.free(axes), evidence.field.shape
    if evidence.layout is not None and "t" not in axes and len(free) == 1:
        timed = evidence.options.dt or dimension_variable(evidence.contents, evidence.field, free[0])
        return axes | {"t" if timed or "trajectory" in axes else "trajectory": free[0]}
    if evidence.layout is None and (missing := [role for role in "tx" if role not in axes]):
        if len(missing) == len(free) == 2:
            return _by_periodicity(axes, evidence)
        if len(missing) == 1 and len(free) <= 1:
            return axes | dict(zip(missing, free, strict=False))
        return None
    if free and "t" in axes and "trajectory" not in axes:
        # Trajectories lie outside time: (trajectory, t, x), or MATLAB's (x, t, trajectory).
        outer = [axis for axis in free if (axis < axes["t"]) == (axes["t"] < axes["x"])]
        if len(outer) == 1:
            axes = axes | {"trajectory": outer[0]}
    free = evidence.free(axes)
    if len(free) == 1 and "trajectory" in axes and "field" not in axes and shape[free[0]] <= _MOST_FIELDS:
        return axes | {"field": free[0]}
    return None if free else axes


def _by_periodicity(axes: Axes, evidence: AxisEvidence) -> Axes | None:
    """Tell time from space, where neither has a name, if the field is periodic along just one of them."""
    free = evidence.free(axes)
    if not all(dimension_variable(evidence.contents, evidence.field, axis) for axis in free):
        return None
    u = evidence.field.read().astype(complex)
    u = u.compress(~np.isnan(u).all(free[1]).ravel(), free[0])
    u = u.compress(~np.isnan(u).all(free[0]).ravel(), free[1])
    broken = [is_broken(np.moveaxis(u, axis, 0)) for axis in free]
    if sum(broken) != 1 or min(u.shape[axis] for axis in free) < 8:
        return None
    return axes | {"t": free[broken.index(True)], "x": free[broken.index(False)]}


def _ambiguity(evidence: AxisEvidence, choices: list[Axes]) -> InputError:
    orders = []
    for axes in choices:
        free = evidence.free(axes)
        needed = [role for role in ("tx" if evidence.layout is None else "x") if role not in axes]
        spare = [role for role in ("trajectory", "field", "y", "z", "t") if role not in (*axes, *needed)]
        for roles in permutations(needed + spare, len(free)):
            if set(needed) <= set(roles) and ("z" not in roles or "y" in (*roles, *axes)):
                orders.append(axes | dict(zip(roles, free, strict=True)))
    if not orders:
        return InputError(f"{evidence.field} does not have the axes trajectory, t, field, x, y, z or some of them")
    if isinstance(length := evidence.options.length, tuple):
        orders = [axes for axes in orders if len(axes.keys() & SPACE) == len(length)] or orders
    orders.sort(key=lambda axes: _oddness(axes, evidence.field))
    examples = list(dict.fromkeys(map(spelled, orders)))
    remedy = f"set {option('axes')} to {' or '.join(examples[:3])}{' or the like' * (len(examples) > 3)}"
    field, options, contents = evidence.field, evidence.options, evidence.contents
    if evidence.layout is not None or any(dimension_variable(contents, field, axis) for axis in evidence.free({})):
        return MissingOption(
            f"cannot tell which axis of {field} is which; {remedy}", {"axes": (*examples[0].split(","),)}
        )
    # Once the axes are given, missing coordinates have defaults, so they must be asked for here.
    remedies = [remedy]
    if options.length is None and not evidence.coordinates.keys() & SPACE:
        remedies.append(f"{option('length')} to {PERIOD_OR_NULL}")
    if options.dt is None and "t" not in evidence.coordinates:
        remedies.append(f"{option('dt')} to the time between snapshots")
    text = ", ".join(remedies[:-1]) + ", and " * (len(remedies) > 1) + remedies[-1]
    vectors = [str(v) for v in contents.variables.values() if len(v.extents) == 1 and v.size in field.shape]
    if not evidence.coordinates and len(vectors) > 1:
        text += f", or {option('x')} and {option('t')} to two of {listing(vectors)}"
    if options.stacked is None and len(field.extents) == 2 and field.size <= LAZY_VALUES:
        u = field.read().squeeze()
        hints = {"x,t": suggestion(u), "t,x": suggestion(u.T)}
        text += next((f". Also, with axes {order} {hint}" for order, hint in hints.items() if hint), "")
    if evidence.coordinates:
        return MissingOption(
            f"cannot tell which axis of {field} is which; {text}", {"axes": (*examples[0].split(","),)}
        )
    return MissingOption(f"{field} comes with no coordinates; {text}", code="no_coordinates")


def _oddness(axes: Axes, field: Variable) -> tuple[bool, bool, list[int]]:
    """Return a key that sorts the usual orders first: those with few fields, and with space last."""
    ranks = [ROLES.index(role) for role in spelled(axes).split(",")]
    in_space = [rank >= ROLES.index("x") for rank in ranks]
    return "field" in axes and field.shape[axes["field"]] > _MOST_FIELDS, in_space != sorted(in_space), ranks


def _mismatch(evidence: AxisEvidence) -> InputError:
    known = [str(coordinate.variable) for coordinate in evidence.coordinates.values()]
    if evidence.layout is not None:
        known.insert(0, f"the model, whose states have {sized(evidence.layout.shape)} values")
        remedy = f"give states on the model's grid, or set {option('field')} or {option('axes')}"
    else:
        unfit = [role for role, c in evidence.coordinates.items() if not c.sizes & set(evidence.field.shape)]
        instead = {"t": f"{option('dt')} to the time between snapshots", "x": f"{option('length')} to the period"}
        ways = [instead[role] for role in unfit if role in instead]
        remedy = _advice_on_multiples(evidence) or (
            "correct the coordinates" + (f", or set {' and '.join(ways)}" if ways else "")
        )
    return InputError(f"the shape of {evidence.field} does not fit {' and '.join(known)}; {remedy}")


def _advice_on_multiples(evidence: AxisEvidence) -> str:
    """Return the remedy for an axis that is several times as long as x, or "" if there is none."""
    x, t = (evidence.coordinates.get(role) for role in "xt")
    if x is None or x.sizes & set(evidence.field.shape):
        return ""
    others = (size for size in evidence.field.extents if t is None or size not in t.sizes)
    if not (count := next((size // x.values.size for size in others if size % x.values.size == 0), 0)):
        return ""
    return (
        f"if {count} fields lie end to end along x, set {option('stacked')} to {count} or to their names, and if the "
        "grid is flattened, reshape the array to have an axis for each direction"
    )
