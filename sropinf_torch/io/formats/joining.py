"""Arrays that a file stores in pieces: real and imaginary parts, or one snapshot per group or cell."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from ...space.clock import is_dated
from ..contents import Contents, Index, Variable
from ..names import role_named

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
            stacked = _stacked(name.removesuffix("/*"), family)
            if role_named(stacked.leaf) == "t" and (clock := contents.clock(family[0])):
                times = [clock.convert(v.read_real(), contents.clock(v) or clock) for v in family]
                stacked = replace(stacked, fetch=np.stack(times).__getitem__)
                contents.add_attributes(stacked.name, clock.attributes)
            contents.add(stacked)
    return contents


def _stacked(name: str, family: list[Variable]) -> Variable:
    def fetch(index: Index) -> np.ndarray:
        return np.stack([variable.read(index[1:]) for variable in family[index[0]]])

    shape = family[0].shape
    return Variable(name, (len(family), *shape), fetch, ("t", *(family[0].dims or [""] * len(shape))))
