"""The terms that an equation may have: products of up to three fields or their derivatives."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, groupby, islice, product
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..space.snapshots import Snapshots

MAX_TERMS = 400  # counting each once for every parameter too
MAX_ORDER = 8
# The most derivatives, in all, in a product of one, two and three factors. The first that fits the limit is taken.
_ORDERS = {1: ((6, 3, 2), (4, 3, 1), (4, 2, 0), (4, 1, -1)), 2: ((4, 2, 2), (4, 2, 0), (2, 1, 0), (2, 1, -1))}


class Factor(NamedTuple):
    """A derivative of a field, of its conjugate, or of its inverse Laplacian, as a stream function is."""

    potential: bool
    order: int
    along: tuple[int, ...]  # the axis of each derivative, rising
    field: int
    conjugate: bool

    @property
    def is_bare(self) -> bool:
        """Whether a constant added to the field changes it."""
        return not self.order


Term = tuple[Factor, ...]  # sorted; () is the constant


@dataclass(frozen=True)
class Vocabulary:
    """What the terms of some data are made of, and how they are written."""

    fields: tuple[str, ...]
    parameters: tuple[str, ...]
    dims: int
    is_complex: bool

    @classmethod
    def of(cls, data: Snapshots) -> "Vocabulary":
        return cls(data.field_names, data.parameter_names, len(data.grid.shape), data.store.is_complex)

    def library(self) -> list[Term]:
        """Return the default terms, simplest first, or an empty list if even the fewest are past the limit."""
        most = MAX_TERMS // (1 + len(self.parameters))
        lists = (list(islice(self._products(orders), most + 1)) for orders in _ORDERS[self.dims])
        return next((terms for terms in lists if len(terms) <= most), [])

    def _products(self, orders: Sequence[int]) -> Iterator[Term]:
        yield ()
        for degree, most in enumerate(orders, 1):
            factors = [f for f in self._factors(most) if not f.potential or (f.order == 1 and degree < 3)]
            groups = combinations_with_replacement(factors, degree)
            yield from (term for term in groups if sum(factor.order for factor in term) <= most)

    def _factors(self, most: int) -> list[Factor]:
        along = [axes for order in range(most + 1) for axes in combinations_with_replacement(range(self.dims), order)]
        kinds = product(
            (False, True)[: self.dims], along, range(len(self.fields)), (False, True)[: 1 + self.is_complex]
        )
        return sorted(Factor(p, len(axes), axes, field, c) for p, axes, field, c in kinds if axes or not p)

    def name(self, term: Term, parameter: int = 0) -> str:
        """Write a term, as in "nu u_xx", "u^2 u_x" or "|u|^2 u". `parameter` counts from 1, and 0 is none."""
        words, counts = list(self.parameters[parameter - 1 : parameter] if parameter else ()), Counter(term)
        for factor in [f for f in counts if f.conjugate and f.is_bare and f._replace(conjugate=False) in counts]:
            words.append(f"|{self.fields[factor.field]}|^2")
            counts -= Counter([factor, factor._replace(conjugate=False)])
        for factor, repeats in groupby(sorted(counts.elements())):
            power = len(list(repeats))
            words.append(self._word(factor) + (f"^{power}" if power > 1 else ""))
        return " ".join(words) or "1"

    def _word(self, factor: Factor) -> str:
        word = self.fields[factor.field]
        word = f"conj({word})" if factor.conjugate else word
        word = f"invlap({word})" if factor.potential else word
        return word + "_" * bool(factor.order) + "".join("xy"[axis] for axis in factor.along)

    def parse(self, text: str) -> tuple[int, Term]:
        """Return the parameter and the term that `name` would write so, with the factors in any order."""
        meanings: dict[str, list[Factor | int]] = {name: [i] for i, name in enumerate(self.parameters, 1)}
        for factor in self._factors(MAX_ORDER):
            meanings[self._word(factor)] = [factor]
            if factor.conjugate and factor.is_bare:
                meanings[f"|{self.fields[factor.field]}|^2"] = [factor, factor._replace(conjugate=False)]
        words = "|".join(map(re.escape, sorted(meanings, key=len, reverse=True)))
        pattern = re.compile(rf"({words})(?:(?:\^|\*\*)([1-3]))?(?:[\s*]+|$)")
        parts = [part for word, power in pattern.findall(text) for part in meanings[word] * int(power or 1)]
        factors, parameters = [p for p in parts if isinstance(p, Factor)], [p for p in parts if isinstance(p, int)]
        if pattern.sub("", text).strip() != ("" if parts else "1") or len(factors) > 3 or len(parameters) > 1:
            u = self.fields[0]
            raise InputError(
                f"cannot read the term {text!r}; write 1, or a product of up to three of {', '.join(self.fields)} "
                f"and their derivatives up to order {MAX_ORDER}, as in '{u}_xx' or '{u}^2 {u}_x', and at most one "
                "parameter"
            )
        return sum(parameters), tuple(sorted(factors))


def closure(terms: Sequence[Term]) -> list[Term]:
    """Return the terms, followed by the lower ones that appear when a constant is added to the fields."""
    return list(dict.fromkeys([*terms, *(rest for term in terms for rest, _ in _partings(term))]))


def expansion(terms: Sequence[Term], shift: np.ndarray) -> np.ndarray:
    """Return B with terms[j](w + shift) = sum_i B[i, j] terms[i](w), for terms that are their own `closure`."""
    index, matrix = {term: i for i, term in enumerate(terms)}, np.zeros((len(terms),) * 2, shift.dtype)
    for j, term in enumerate(terms):
        for rest, shed in _partings(term):
            matrix[index[rest], j] += np.prod(
                [np.conj(shift[f.field]) if f.conjugate else shift[f.field] for f in shed]
            )
    return matrix


def _partings(term: Term) -> list[tuple[Term, Term]]:
    """Return every way to take undifferentiated factors out of the term, as (those left, those taken)."""
    ways = product(*[(False, True)[: 1 + factor.is_bare] for factor in term])
    return [
        (
            tuple(f for f, taken in zip(term, way, strict=True) if not taken),
            tuple(f for f, taken in zip(term, way, strict=True) if taken),
        )
        for way in ways
    ]
