"""Finding the variables that hold the field and its time derivative."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from ...errors import InputError
from ...space.layout import Layout
from ..contents import Contents, Variable
from ..formats.joining import part_of
from ..lacks import MissingOption
from ..messages import listing
from ..names import COMPONENT, RESULT_NAMES, SPACE, derivative_names, dimension_role, polar_names, role_named
from ..read_options import ReadOptions, option
from ..strides import Index
from .coordinates import as_coordinate, find_coordinates


def find_fields(contents: Contents, options: ReadOptions, layout: Layout | None) -> list[list[Variable]]:
    """Find the variables of each field, for each numbered group or cell in the file."""
    names = options.field or _model_names(contents, layout)
    families = [_one_family(contents.named(name, "field"), contents) for name in names]
    families = families or [_guess(contents, options, layout)]
    if len({len(family) for family in families}) > 1:
        raise InputError(f"the fields {listing(names)} differ in their number of trajectories; complete them")
    groups = [_collocated(_components(group), contents) for group in zip(*families, strict=True)]
    for group in groups:
        _require_alike(group, "field")
    return groups


def _components(fields: Sequence[Variable]) -> list[Variable]:
    """Split vectors and tensors into their components. A vector alone keeps its axis, which is quicker to read."""
    if len(fields) == 1 and fields[0].dims.count(COMPONENT) < 2:
        return list(fields)
    found = []
    for field in fields:
        axes = [axis for axis, dim in enumerate(field.dims) if dim == COMPONENT]
        for entry in np.ndindex(*(field.shape[axis] for axis in axes)):
            name = field.renamed(field.leaf + "".join(map(str, entry)))
            found.append(part_of(field, dict(zip(axes, entry, strict=True)), name) if axes else field)
    return found


def _collocated(fields: list[Variable], contents: Contents) -> list[Variable]:
    """Bring the fields of a staggered grid to one set of points, and note what that takes."""
    roles = {tuple(map(dimension_role, field.dims)) for field in fields}
    if len({field.dims for field in fields}) < 2 or len(roles) > 1:
        return fields
    fields = list(fields)
    for axis in (axis for axis, role in enumerate(roles.pop()) if role in SPACE):
        model = min(fields, key=lambda field: field.shape[axis])
        dim, size = model.dims[axis], model.shape[axis]
        for number, field in enumerate(fields):
            if field.dims[axis] == dim or field.shape[axis] > size + 1:
                continue
            note = f"{field.name} is on {field.dims[axis]}, and keeps its values under the coordinates {dim}"
            if field.shape[axis] > size:
                note = f"{field.name} is averaged from {field.dims[axis]} to {dim}"
                before, after = (part_of(field, {axis: range(i, i + size)}) for i in (0, 1))
                field = replace(before, fetch=partial(_mean, before, after))
            labels = {key: getattr(field, key) for key in ("dims", "scales") if getattr(field, key)}
            labels = {key: (*own[:axis], getattr(model, key)[axis], *own[axis + 1 :]) for key, own in labels.items()}
            fields[number] = replace(field, **labels)  # type: ignore[arg-type]
            contents.notes.append(note)
    return fields


def _mean(first: Variable, second: Variable, index: Index) -> np.ndarray:
    return first.read(index) / 2 + second.read(index) / 2


def find_derivatives(contents: Contents, fields: list[Variable], options: ReadOptions) -> list[Variable]:
    """Find one time derivative per field, or none. Each has its field's size, but perhaps another shape."""
    if options.dudt is None:
        general = derivative_names("u") if len(fields) == 1 and not contents.near(fields[0], ["u"]) else ()
        near = [(f, contents.near(f, derivative_names(f.leaf) + general)) for f in fields]
        found = [next((v for v in pool if v.size == field.size), None) for field, pool in near]
        return [v for v in found if v is not None] if all(found) else []
    if len(options.dudt) not in (0, len(fields)):
        raise InputError(f"{option('dudt')} must name {len(fields)} variable(s), one for each field")
    named = [contents.named(name, "dudt", fields[0])[0] for name in options.dudt]
    _require_alike([fields[0], *(v for v in named if v.size != fields[0].size or v.shape == fields[0].shape)], "dudt")
    return named


def _require_alike(variables: Sequence[Variable], key: str) -> None:
    first = variables[0]
    for other in variables:
        if not _are_alike(first, other):
            raise InputError(f"{other} and {first} must have the same axes; correct them or {option(key)}")


def _are_alike(first: Variable, other: Variable) -> bool:
    crossed = other.dims != first.dims and all(other.dims or [""]) and all(first.dims or [""])
    return other.shape == first.shape and not crossed


def _model_names(contents: Contents, layout: Layout | None) -> tuple[str, ...]:
    if layout is None or contents.is_forecast:
        return ()
    leaves = {variable.leaf for variable in contents.variables.values() if variable.size > 1}
    stems = tuple(dict.fromkeys(name if name in leaves else name.rstrip("0123456789") for name in layout.names))
    return stems if set(stems) <= leaves else ()  # a vector's components are numbered


def _families(variables: Sequence[Variable]) -> dict[str, list[Variable]]:
    families = defaultdict(list)
    for variable in sorted(variables, key=lambda variable: variable.numbers):
        families[variable.family].append(variable)
    return families


def _one_family(variables: Sequence[Variable], contents: Contents) -> list[Variable]:
    families = _families([variable for variable in variables if variable.name not in contents.aliases] or variables)
    if len(families) > 1:
        named = {family[0].name if len(family) == 1 else name: family[0] for name, family in families.items()}
        pairs = (f"{a},{b}" for a, b in combinations(named, 2) if _are_alike(named[a], named[b]))
        several = next((f", or to several, as in {pair}" for pair in pairs), "")
        text = f"the field could be any of {listing(named)}; set {option('field')} to one of them{several}"
        raise MissingOption(text, {"field": (next(iter(named)),)})
    return next(iter(families.values()))


def _guess(contents: Contents, options: ReadOptions, layout: Layout | None) -> list[Variable]:
    least = 2 if layout is None and not contents.is_forecast else 1
    arrays = [v for v in contents.variables.values() if len(v.extents) >= least]
    spoken_for = _spoken_for(arrays, options) | contents.auxiliary
    arrays = [v for v in arrays if not {v.name, v.leaf.lower()} & spoken_for and not is_coordinate(v)]
    if not arrays:
        wanted = "an array over time and space" if layout is None else "a state"
        raise InputError(f"found nothing that could be {wanted}; the file has {contents.summary()}", code="no_field")
    families = _families(arrays)
    if len(families) > 1:
        fits = {name: _fit(contents, family[0], options, layout) for name, family in families.items()}
        arrays = [variable for variable in arrays if fits[variable.family] == max(fits.values())]
    return _one_family(arrays, contents)


def _spoken_for(arrays: Sequence[Variable], options: ReadOptions) -> set[str]:
    names = [options.x, options.y, options.z, options.t, *options.weight_names, *RESULT_NAMES]
    names += [*(options.dudt or ()), *(options.inputs or ())]
    names += [name for name in options.parameters or () if isinstance(name, str)]
    for leaf in {variable.leaf for variable in arrays}:
        names += polar_names(leaf) + derivative_names(leaf) + (derivative_names("u") if len(arrays) > 1 else ())
    return {spelling for name in names if name for spelling in (name, name.lower())}


def is_coordinate(variable: Variable) -> bool:
    role = variable.role or role_named(variable.leaf)
    if variable.dims == (variable.leaf,):
        return True
    return role in ("t", "x", "y", "z") and as_coordinate(variable, role) is not None


def _fit(contents: Contents, field: Variable, options: ReadOptions, layout: Layout | None) -> int:
    """Count the known axes that an array has."""
    if layout is not None:
        return sum(bool({size, size + 1} & set(field.shape)) for size in layout.grid.shape)
    sizes, count = list(field.shape), 0
    for coordinate in find_coordinates(contents, field, options).values():
        if shared := coordinate.sizes & set(sizes):
            sizes.remove(max(shared))
            count += 1
    return count
