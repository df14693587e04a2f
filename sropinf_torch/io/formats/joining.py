"""Arrays that a file stores in pieces: real and imaginary parts, or one snapshot per group or cell."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from ...space.clock import is_dated
from ..contents import Contents, Variable
from ..names import role_named
from ..strides import Index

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
    return Variable(name, (len(family), *first.extents), fetch, dims, grain=grain, scales=scales, caveat=caveat)
