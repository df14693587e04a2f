"""Joining arrays that a file stores in pieces, such as real and imaginary parts, and cutting arrays into parts."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ...space.clock import is_dated
from ..contents import Contents, Variable
from ..names import role_named
from ..strides import Index, as_slice

_PARTS = (("_real", "_imag"), ("_re", "_im"))


def join_complex(contents: Contents) -> Contents:
    """Join `u_real` and `u_imag` into `u`."""
    variables = contents.variables
    for name, real in list(variables.items()):
        for first, second in _PARTS:
            stem = name.removesuffix(first)
            imaginary = variables.get(stem + second)
            if stem not in variables and imaginary is not None and imaginary.shape == real.shape:
                variables[stem] = replace(real, name=stem, fetch=partial(_fetch_complex, real, imaginary))
                del variables[name], variables[imaginary.name]
    return contents


def _fetch_complex(real: Variable, imaginary: Variable, index: Index) -> np.ndarray:
    return real.read(index) + 1j * imaginary.read(index)


def join_dates(contents: Contents) -> Contents:
    """Turn lists of ISO dates into times."""
    for name, texts in list(contents.texts.items()):
        if len(texts) > 1 and is_dated(texts):
            contents.add_dates(name, texts)
    return contents


def join_snapshots(contents: Contents) -> Contents:
    """Stack numbered groups or cells along time, where the file has one time for each."""
    if "axes" in contents.texts:
        return contents
    families = defaultdict(list)
    for variable in sorted(contents.variables.values(), key=lambda variable: variable.numbers):
        families[variable.family].append(variable)
    clocks = [family for family in families.values() if role_named(family[0].leaf) == "t"]
    counts = {sum(variable.size for variable in family) for family in clocks}
    if len(counts) != 1 or any(len(family) > 1 and family[0].size > 1 for family in clocks):
        return contents
    (count,) = counts
    one_each = any(len(family) > 1 for family in clocks)
    for name, family in families.items():
        alike = len(family) == count > 1 and len({variable.shape for variable in family}) == 1
        # A matrix with an axis as long as t may be a whole trajectory.
        if alike and (one_each or count not in family[0].shape or len(family[0].extents) == 1):
            for variable in family:
                del contents.variables[variable.name]
            whole = stacked(name.removesuffix("/*"), family)
            if role_named(whole.leaf) == "t" and (clock := contents.clock(family[0])):
                times = [clock.convert(v.read_real(), contents.clock(v) or clock) for v in family]
                whole = replace(whole, fetch=np.reshape(times, whole.shape).__getitem__)
                contents.add_attributes(whole.name, clock.attributes)
            contents.add(whole)
    return contents


def stacked(name: str, family: list[Variable]) -> Variable:
    """Stack the variables along a new time axis, leaving out their singleton axes."""
    first = family[0]
    long = [axis for axis, size in enumerate(first.shape) if size > 1]

    def fetch(index: Index) -> np.ndarray:
        parts = dict(zip(long, index[1:], strict=True))
        inner = tuple(parts.get(axis, slice(None)) for axis in range(len(first.shape)))
        singles = tuple(axis for axis in range(len(first.shape)) if axis not in long)
        # Copies, since each view of a mapped file would keep it open.
        blocks = [np.require(v.read(inner), requirements="W").squeeze(singles) for v in family[index[0]]]
        return blocks[0][None] if len(blocks) == 1 else np.stack(blocks)

    dims = ("t", *(first.dims[axis] if first.dims else "" for axis in long))
    scales = ("", *(first.scales[axis] for axis in long)) if first.scales else ()
    caveat = max(variable.caveat for variable in family)
    grain = None if first.grain is None else (1, *(first.grain[axis] for axis in long))
    return Variable(
        name, (len(family), *first.extents), fetch, dims, first.role, grain=grain, scales=scales, caveat=caveat
    )


def part_of(variable: Variable, parts: Mapping[int, range | int], name: str | None = None) -> Variable:
    """Keep a range of some axes of a variable, unread. A single number removes its axis."""
    kept = [axis for axis in range(len(variable.shape)) if not isinstance(parts.get(axis), int)]
    given = {axis: range(part, part + 1) if isinstance(part, int) else part for axis, part in parts.items()}
    ranges = [given.get(axis, range(size)) for axis, size in enumerate(variable.shape)]

    def fetch(index: Index) -> np.ndarray:
        inner = dict(zip(kept, index, strict=True))
        values = variable.read(tuple(as_slice(part[inner.get(axis, slice(None))]) for axis, part in enumerate(ranges)))
        return values.reshape([values.shape[axis] for axis in kept])

    def of_kept(entries: Any) -> Any:
        return entries and tuple(entries[axis] for axis in kept)

    labels = {key: of_kept(getattr(variable, key)) for key in ("dims", "grain", "scales")}
    return replace(variable, name=name or variable.name, shape=of_kept(list(map(len, ranges))), fetch=fetch, **labels)


def end_to_end(pieces: Sequence[Variable], axis: int) -> Variable:
    """Join variables along an axis, unread."""
    first, starts = pieces[0], [0, *accumulate(piece.shape[axis] for piece in pieces)]

    def fetch(index: Index) -> np.ndarray:
        wanted, blocks = range(starts[-1])[index[axis]], []
        for piece, (start, stop) in zip(pieces, pairwise(starts), strict=True):
            if own := wanted[bisect_left(wanted, start) : bisect_left(wanted, stop)]:
                part = slice(own[0] - start, own[-1] - start + 1, own.step)
                blocks.append(piece.read((*index[:axis], part, *index[axis + 1 :])))
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis)

    shape = (*first.shape[:axis], starts[-1], *first.shape[axis + 1 :])
    grain = first.grain if all(piece.grain for piece in pieces) else None
    return replace(first, shape=shape, fetch=fetch, grain=grain, caveat=max(piece.caveat for piece in pieces))
