"""The duplicate-free monomials of a state: 1, then a_i, then a_i a_j for i <= j, and so on."""

import math
from functools import lru_cache, reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class MonomialTable(NamedTuple):
    """Index arrays. The "lower" monomials are those below the top degree, which come first."""

    terms: list[tuple[int, ...]]  # each monomial as its sorted variables
    last: np.ndarray  # (lower,): its highest variable; its children multiply it by that one and each later one
    raised: np.ndarray  # (variable, lower): the index of the variable times the monomial
    power: np.ndarray  # (variable, lower): the variable's exponent in that product


def monomial_count(rank: int, degree: int) -> int:
    """Return the number of monomials up to this degree, the constant included."""
    return math.comb(rank + degree, degree)


@lru_cache(maxsize=64)
def monomial_table(rank: int, degree: int) -> MonomialTable:
    terms = [term for d in range(degree + 1) for term in combinations_with_replacement(range(rank), d)]
    index = {term: i for i, term in enumerate(terms)}
    lower = [term for term in terms if len(term) < degree]
    return MonomialTable(
        terms,
        np.array([max(term, default=0) for term in lower], dtype=np.int64),
        np.array([[index[tuple(sorted((*term, j)))] for term in lower] for j in range(rank)], dtype=np.int64),
        np.array([[term.count(j) + 1.0 for term in lower] for j in range(rank)]),
    )


@lru_cache(maxsize=64)
def monomial_factors(rank: int, degree: int, device: torch.device) -> Tensor:
    """Return the factors (degree, monomial) of each monomial, as indices into [1, a]."""
    terms = monomial_table(rank, degree).terms
    with torch.inference_mode(False):  # the cached tensor must serve autograd later
        rows = [[0] * (degree - len(term)) + [j + 1 for j in term] for term in terms]
        return torch.tensor(rows, device=device).T.contiguous()


def monomials(a: Tensor, degree: int) -> Tensor:
    """Return the monomials (..., monomial) of amplitudes (..., rank)."""
    columns = monomial_columns(a.reshape(-1, a.shape[-1]).T, monomial_factors(a.shape[-1], degree, a.device))
    return columns.T.reshape(*a.shape[:-1], len(columns))


def monomial_columns(a: Tensor, factors: Tensor) -> Tensor:
    """Return the monomials (monomial, point) of a (rank, point). Whole rows are several times faster to gather."""
    if (degree := factors.shape[0]) == 0:
        return torch.ones_like(a[:1])
    rows = torch.constant_pad_nd(a, (0, 0, 1, 0), 1.0).contiguous()
    if degree == 1:
        return rows
    return reduce(torch.mul, rows.index_select(0, factors.flatten()).chunk(degree))
