"""Galerkin projection of a PDE's own operators (equations 10 and 22)."""

import math
from collections import Counter
from collections.abc import Callable
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..integrate.monomials import monomial_table
from ..pde.base import PDE
from ..rom.basis import Basis
from ..rom.features import Features
from ..rom.model import ReducedModel
from ..space.grid import same_grid
from ..space.snapshots import Snapshots
from ..tensors import Array
from .reduce.rank import fixed_basis
from .reduce.survey import checked_data
from .regress.ridge import check_regression
from .regress.terms import make_features

_BATCH_VALUES = 2**20

Query = Callable[[Tensor, Tensor], Tensor]


def galerkin(
    pde: PDE,
    data: Snapshots,
    rank: int | float,
    *,
    template: Any = "auto",
    dependence: str = "affine",
    scales: Array = None,
    delta: float = 0.0,
    symmetries: Any = None,
) -> ReducedModel:
    """Project the PDE onto the POD modes of the aligned data. With template="none", standard Galerkin.

    The data's parameters, if any, are the PDE's of the same names. The arguments are those of `fit`.

    Example:
        model = sr.galerkin(pde, data, rank=4)
    """
    data = checked_data(data)
    pde = checked_pde(pde, data)
    samples = fixed_basis(data, rank, template, scales, symmetries)
    data, basis = samples.data, samples.basis
    query = pde_query(pde, basis, data.parameter_names)
    features = make_features(data, pde.degree, has_constant(pde, data), dependence)
    check_regression(features, 1, basis.rank)
    probes = parameter_probes(features)
    projected = torch.stack([_coefficients(query, basis, probe, pde.degree) for probe in probes])
    weights = torch.tensordot(torch.linalg.pinv(features.theta(probes)), projected, 1)
    model = ReducedModel(basis, features, weights, delta)
    check_dependence(model, query)
    return model


def checked_pde(pde: PDE, data: Snapshots) -> PDE:
    """The PDE on the data's device, where the model is made."""
    if not isinstance(pde, PDE):
        raise InputError(f"expected a PDE, got {type(pde).__name__}")
    pde = pde.to(data.grid.device)
    shape = pde.grid.shape if pde.fields is None else (len(pde.fields), *pde.grid.shape)
    alike = data.store.shape == shape and data.store.is_complex == pde.is_complex
    if not (alike and same_grid(pde.grid, data.grid)):
        kinds = ["complex" if flag else "real" for flag in (data.store.is_complex, pde.is_complex)]
        raise InputError(
            f"the data, {kinds[0]} {data.store.shape} on {data.grid}, does not fit the PDE's {kinds[1]} "
            f"{shape} on {pde.grid}; give the PDE the data's points and length"
        )
    return pde


def has_constant(pde: PDE, data: Snapshots) -> bool:
    values = (
        {}
        if data.parameters is None
        else dict(zip(data.parameter_names, data.parameters.flatten(0, -2).nan_to_num().T, strict=True))
    )
    count = max((len(v) for v in values.values()), default=1)
    dtype = torch.complex128 if data.store.is_complex else torch.float64
    zeros = data.t.new_zeros(min(count, 64), *data.store.shape, dtype=dtype)
    return bool(pde.rhs(zeros, {name: v[:64] for name, v in values.items()}).any())


def pde_query(pde: PDE, basis: Basis, names: tuple[str, ...]) -> Query:
    return projected(lambda u, values: pde.rhs(u, dict(zip(names, values.T, strict=True))), basis)


def projected(function: Query, basis: Basis) -> Query:
    """From a function of fields and parameters, one of amplitudes: lift, apply, and project to [f; g]."""
    layout, tests = basis.layout, basis.tests()
    size = max(1, _BATCH_VALUES // basis.modes[0].numel())

    def query(a: Tensor, parameters: Tensor) -> Tensor:
        batches = zip(a.split(size), parameters.expand(len(a), -1).split(size), strict=True)
        return torch.cat(
            [layout.dot(layout.pack(function(layout.unpack(basis.lift(x)), p)), tests) for x, p in batches]
        )

    return query


def parameter_probes(features: Features) -> Tensor:
    """(probe, p): values at which the operators fix every term."""
    if features.nodes is not None:
        return features.nodes
    return torch.cat([features.low[None], features.low + torch.diag(features.high - features.low)])


def _coefficients(query: Query, basis: Basis, parameters: Tensor, degree: int) -> Tensor:
    """(monomial, state): the multilinear forms on the modes, by polarisation.

    Summing +-f(+-v1 +- ... +- vd) with the product of the signs leaves the form of degree d alone, but for a
    cubic part in the linear one.
    """
    rank, size = basis.rank, basis.amplitude
    terms = monomial_table(rank, degree).terms
    units = size * torch.eye(rank, dtype=parameters.dtype, device=parameters.device)
    blocks = [query(0 * units[:1], parameters)]
    for d in range(1, degree + 1):
        group = [term for term in terms if len(term) == d]
        factors = units[torch.tensor(group, device=units.device)]
        odd = sum(
            math.prod(signs) * query(units.new_tensor(signs) @ factors, parameters)
            for signs in product((1, -1), repeat=d)
        )
        repeats = units.new_tensor([math.prod(map(math.factorial, Counter(term).values())) for term in group])
        blocks.append(odd / ((2 * size) ** d * repeats[:, None]))
    coefficients = torch.cat(blocks)
    if degree == 3:
        coefficients[1 : rank + 1] -= size**2 * coefficients[[terms.index((j, j, j)) for j in range(rank)]]
    return coefficients


def check_dependence(model: ReducedModel, query: Query) -> None:
    """Polarisation cannot tell that a PDE is not the polynomial it claims to be, but other states can."""
    features, a = model.features, model.basis.landmarks
    values = features.low + 0.37 * (features.high - features.low) if features.nodes is None else features.nodes[0]
    expected = query(a, values)
    weights = model.weights[:, int(not features.constant) :].flatten(0, 1)
    rows = features(a, features.theta(values).expand(len(a), -1))
    if not bool((rows @ weights - expected).norm() <= 1e-7 * (rows.abs() @ weights.abs()).norm()):
        raise InputError(
            f"the PDE is not a polynomial of degree {features.degree} that is affine in its parameters; "
            "correct its degree, set dependence to interpolate, or use fit"
        )
