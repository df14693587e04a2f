"""Re-projection (Algorithm 2 and appendix A.1): Galerkin's operators from queries of a black box."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError, warn
from ..model.parameters import parameter_rows
from ..pde.base import PDE
from ..rom.basis import Basis
from ..rom.features import Features
from ..rom.model import ReducedModel
from ..space.fields import arranged
from ..space.snapshots import Snapshots
from ..tensors import Array, as_tensor, positive
from .galerkin import Query, checked_pde, has_constant, parameter_probes, pde_query, projected
from .reduce.rank import fixed_basis
from .reduce.samples import Samples
from .reduce.survey import checked_data
from .regress.ridge import Ridge, check_regression
from .regress.terms import make_features


def reproject(
    source: PDE | Callable[..., Array],
    data: Snapshots,
    rank: int | float,
    *,
    states: str = "snapshots",
    dt: float | None = None,
    discrete: bool = False,
    template: Any = "auto",
    degree: int | None = None,
    constant: bool | None = None,
    dependence: str = "affine",
    scales: Array = None,
    delta: float = 0.0,
    symmetries: Any = None,
) -> ReducedModel:
    """Fit, without a penalty, to the full model's answers at states that lie in the basis.

    Args:
        source: a PDE, or a function of fields (member, [field,] *space), and of their parameters (member, p) if the
            data has some. It returns du/dt or, if `dt` is given, the fields a time `dt` later.
        states: "snapshots" projects the data's. "synthetic" draws states in general position, which always
            suffice. "trajectory", for a discrete model, steps and re-projects from each first snapshot.
        dt: the step of a black-box stepper. Operators then differ from Galerkin's by O(dt).
        discrete: learn the stepper's map itself, a_next = W features(a), without a shift (appendix A.1).
        degree, constant: default to the PDE's, and otherwise to 2 and False.

    The other arguments are those of `fit`.

    Example:
        model = sr.reproject(pde.rhs, data, rank=4, states="synthetic")
    """
    data = checked_data(data)
    dt = None if dt is None else positive(dt, "dt")
    if states not in ("snapshots", "synthetic", "trajectory") or (states == "trajectory" and not discrete):
        raise InputError(f"states must be snapshots, synthetic or, for a discrete model, trajectory; got {states!r}")
    if discrete and (
        dt is None
        or symmetries not in (None, "auto", [], ())
        or not (template is None or (isinstance(template, str) and template in ("auto", "none")))
    ):
        raise InputError(
            "a discrete model needs the stepper's dt and has no shift; give dt, and no template or symmetries"
        )
    if isinstance(source, PDE):
        source = checked_pde(source, data)
        degree = source.degree if degree is None else degree
        constant = has_constant(source, data) if constant is None else constant
    features = make_features(data, 2 if degree is None else degree, bool(constant), dependence)

    samples = fixed_basis(data, rank, "none" if discrete else template, scales, symmetries)
    query = _query(source, samples.basis, data.parameter_names, dt, discrete)
    a, parameters = _states(states, samples, features, query, discrete)
    weights = _solve_exactly(features, a, parameters, query, discrete)
    model = ReducedModel(samples.basis, features, weights, delta)
    model.time_step = dt if discrete else None
    return model


def _query(source: Any, basis: Basis, names: tuple[str, ...], dt: float | None, discrete: bool) -> Query:
    if isinstance(source, PDE) and dt is None:
        return pde_query(source, basis, names)
    if not (isinstance(source, PDE) or callable(source)):
        raise InputError(f"source must be a PDE or a function of fields, not {type(source).__name__}")

    def answer(u: Tensor, parameters: Tensor) -> Tensor:
        if isinstance(source, PDE):
            assert dt is not None
            result = source.simulate(u, [0.0, dt], dt, dict(zip(names, parameters.T, strict=True))).u[:, 1]
        else:
            # A stepper may well work in place, so it gets a copy.
            result = source(u.clone(), parameters.clone()) if names else source(u.clone())
            result = arranged(result, "the source's result", basis.layout.grid, basis.layout.names)
            result = as_tensor(result, "the source's result", u.device, allow_complex=u.is_complex()).detach()
        if result.shape != u.shape or not bool(result.isfinite().all()):
            raise InputError(
                f"the source must return finite fields of shape {tuple(u.shape)}, got {tuple(result.shape)}"
            )
        return result if dt is None or discrete else (result - u) / dt

    return projected(answer, basis)


def _states(kind: str, samples: Samples, features: Features, query: Query, discrete: bool) -> tuple[Tensor, Tensor]:
    a, parameters, basis = samples.a, parameter_rows(samples.data), samples.basis
    if kind == "synthetic":
        probes = parameter_probes(features)
        each = 2 * features.count(basis.rank) // features.terms + 8
        check_regression(features, each * len(probes), basis.rank)
        generator = torch.Generator().manual_seed(0)
        draws = torch.randn(each * len(probes), basis.rank, generator=generator, dtype=a.dtype, device="cpu")
        # A stepper's map is only nearly a polynomial, so it is asked about states as rough as the data's.
        sizes = (
            a.square().mean(0).sqrt().clamp(min=1e-3 * basis.amplitude)
            if discrete
            else basis.amplitude / basis.rank**0.5
        )
        return draws.to(a.device) * sizes, probes.repeat_interleave(each, 0)
    if kind == "trajectory":
        rows = samples.data.timetable.row_index
        path = [a[rows[:, 0]]]
        for column in rows.T[:-1]:
            path.append(query(path[-1], parameters[column]))
        return torch.stack(path, 1)[samples.data.timetable.valid], parameters
    return a, parameters


def _solve_exactly(features: Features, a: Tensor, parameters: Tensor, query: Query, discrete: bool) -> Tensor:
    count, remedy = features.count(a.shape[1]), "add snapshots, lower the rank, or set states to synthetic"
    check_regression(features, len(a), a.shape[1])
    if len(a) < count:
        raise InputError(
            f"too few samples for re-projection: rank {a.shape[1]} needs {count}, and there are {len(a)}; {remedy}"
        )
    rows, targets = features(a, features.theta(parameters)), query(a, parameters)
    # With no penalty the columns' scale is free, and equal ones show the true rank.
    sizes = rows.square().mean(0).sqrt()
    sizes = torch.where(sizes > 0, sizes, 1.0)
    ridge = Ridge(rows / sizes, targets)
    if (rank := int((ridge.values > 1e-11 * ridge.values[0]).sum())) < count:
        raise InputError(f"the re-projected states give a rank-deficient matrix, rank {rank} of {count}; {remedy}")
    coefficients = ridge.solve(torch.zeros_like(targets[:1]))[0] / sizes[:, None]
    change = targets - a if discrete else targets
    if (miss := float((rows @ coefficients - targets).norm() / change.norm())) > 0.01:
        warn(
            "not_polynomial",
            f"Re-projection leaves {miss:.0%} of the source's answers unexplained, so this is not its Galerkin model. "
            "Raise degree, set constant, or take a smaller dt.",
        )
    return features.as_weights(coefficients)
