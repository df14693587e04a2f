"""Time stepping of a batch from one snapshot to the next."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..autodiff import check_constant, in_transform
from ..errors import InputError
from ..integrate.signal import Signal, covers, map_values
from ..kernels import numba_works
from ..limits import check_size
from ..space.grid import Grid
from ..space.snapshots import Snapshots
from ..tensors import Array, as_tensor, positive
from . import stepper
from .spectral import Spectral

_BURSTS = 1000, 20  # steps between checks for a blow-up: on a line, and where `Spectral.real` has work to do


@dataclass(frozen=True)
class SplitPDE:
    """What the stepper needs of a PDE. `linear` and `nonlinear` take the parameters that `keywords` makes."""

    grid: Grid
    fields: tuple[str, ...] | None
    spectral: Spectral
    keywords: Callable[[Mapping[str, Tensor]], dict[str, Tensor]]
    linear: Callable[..., Any]
    nonlinear: Callable[..., Any]
    rhs: Callable[..., Tensor]
    flux: Tensor | None  # the factor F, if `nonlinear` is F times the spectrum of u^2, which has a compiled stepper


def simulate(
    pde: SplitPDE,
    u0: Tensor,
    t: Array,
    dt: float,
    parameters: Mapping[str, Array],
    progress: Callable[[float], None] | None,
) -> Snapshots:
    t, dt = as_tensor(t, "t", u0.device), positive(dt, "dt")
    if t.ndim != 1 or not len(t) or not bool(t.isfinite().all() & (torch.diff(t) > 0).all()):
        raise InputError("t must be a vector of increasing times, the first being the time of u0")
    given = {name: _per_member(name, value, t) for name, value in parameters.items()}
    sizes = {len(u0), *(len(v.t if isinstance(v, Signal) else v) for v in given.values())}
    if len(sizes - {1}) > 1:
        raise InputError(f"u0 and parameters disagree on the number of members: {sorted(sizes)}")
    u0 = u0.expand(max(sizes), *u0.shape[1:])
    check_size((len(u0), len(t), *u0.shape[1:]), "the simulation", "simulate fewer members or times at once")
    _check_no_derivatives(pde, u0, t, given)
    with torch.no_grad():
        u = _snapshots(pde, u0, t.tolist(), dt, given, progress)
        sampled = {name: _sample(value, t).expand(len(u), -1) for name, value in given.items()}
        dudt = torch.stack([pde.rhs(u[:, i], {n: v[:, i] for n, v in sampled.items()}) for i in range(len(t))], 1)
    values = torch.stack(list(sampled.values()), -1) if sampled else None
    if values is not None and not any(isinstance(value, Signal) for value in given.values()):
        values = values[:, 0]
    return Snapshots(u, t, None, dudt, values, grid=pde.grid, field_names=pde.fields, parameter_names=list(given))


def _check_no_derivatives(pde: SplitPDE, u0: Tensor, t: Tensor, given: Mapping[str, Tensor | Signal]) -> None:
    remedy = "detach it or use torch.no_grad(), or for derivatives give pde.rhs to solve"
    for name, value in {"u0": u0, "t": t, **given}.items():
        check_constant(value.values if isinstance(value, Signal) else value, f"{name} through simulate", remedy)
    slope = pde.rhs(u0[:1], {name: _sample(value, t[:1])[:1, 0] for name, value in given.items()})
    check_constant(slope, "a tensor that the PDE holds through simulate", remedy)


def _per_member(name: str, value: Array, t: Tensor) -> Tensor | Signal:
    if isinstance(value, Signal):
        if value.values.shape[-1] != 1 or not covers(value, t):
            raise InputError(f"the signal of {name} must hold one input and cover the times t")
        return map_values(value, lambda values: values, t.device)
    value = as_tensor(value, name, t.device)
    if value.ndim > 2 or not bool(value.isfinite().all()):
        raise InputError(f"the parameter {name} must be finite, and (member,) or (member, time)")
    return Signal(t, value[..., None]) if value.ndim == 2 else value.reshape(-1)


def _sample(value: Tensor | Signal, t: Tensor) -> Tensor:
    return value(t)[..., 0] if isinstance(value, Signal) else value[:, None].expand(-1, len(t))


def _snapshots(
    pde: SplitPDE,
    u0: Tensor,
    times: list[float],
    dt: float,
    given: Mapping[str, Tensor | Signal],
    progress: Callable[[float], None] | None,
) -> Tensor:
    u_hat = pde.spectral.forward(u0)
    _check_finite(u_hat, "is not finite at the start; correct u0")
    varying = any(isinstance(value, Signal) for value in given.values())
    spectra, size, burst = [u_hat], math.inf, _BURSTS[len(pde.grid.shape) > 1]
    for start, end in pairwise(times):
        steps = max(1, math.ceil((end - start) / dt * (1 - 1e-9)))
        # Even times differ by rounding error, which is no reason to set the stepper up again.
        if not math.isclose(size, (end - start) / steps, rel_tol=1e-12):
            size = (end - start) / steps
            advance = partial(_advance_with_inputs, pde, size, given) if varying else _stepper(pde, u_hat, size, given)
        for done in range(0, steps, burst):
            count = min(burst, steps - done)
            u_hat = pde.spectral.real(advance(u_hat.clone(), start + done * size, count))
            now = start + (done + count) * size
            _check_finite(u_hat, f"blew up before t = {now:g}; use a smaller dt or more points")
            if progress is not None:
                progress((now - times[0]) / (times[-1] - times[0]))
        spectra.append(u_hat)
    return torch.stack([pde.spectral.backward(spectrum) for spectrum in spectra], 1)


def _check_finite(u_hat: Tensor, problem: str) -> None:
    sound = u_hat.flatten(1).sum(1).abs() < 1e100
    if not bool(sound.all()):
        raise InputError(f"member {int(sound.int().argmin())} of the simulation {problem}")


def _stage(pde: SplitPDE, index: int, dt: float, linear: Mapping, nonlinear: Mapping) -> stepper.Stage:
    symbol = as_tensor(pde.linear(**pde.keywords(linear)), "linear()", pde.grid.device, allow_complex=True)
    of_u, of_q, function = stepper.stage(index, dt, symbol, partial(pde.nonlinear, **pde.keywords(nonlinear)))
    # Complex factors spare a conversion in every product.
    return of_u.to(torch.complex128), (of_q * pde.spectral.resolved).to(torch.complex128), function


def _stepper(pde: SplitPDE, like: Tensor, dt: float, given: Mapping) -> Callable[[Tensor, float, int], Tensor]:
    """Return the function advance(u_hat, start, steps), for constant parameters."""
    stages = [_stage(pde, index, dt, given, given) for index in range(3)]
    flux, points = pde.flux, pde.grid.shape[0]
    compilable = like.device.type == "cpu" and points >= 8 and points.bit_count() == 1
    if flux is not None and compilable and not in_transform() and numba_works():
        from .compiled import Stepper  # Numba is slow to import

        return Stepper([(of_u.expand_as(like), (of_q * flux).expand_as(like)) for of_u, of_q, _ in stages])

    def advance(u_hat: Tensor, start: float, steps: int) -> Tensor:
        for _ in range(steps):
            u_hat = stepper.step(u_hat, stages)
        return u_hat

    return advance


def _advance_with_inputs(pde: SplitPDE, dt: float, given: Mapping, u_hat: Tensor, start: float, steps: int) -> Tensor:
    """The explicit part sees the inputs at the start of each stage, and the implicit part at its middle."""
    counts = torch.arange(steps, dtype=torch.float64, device=u_hat.device)
    starts = start + dt * (counts[:, None] + counts.new_tensor(stepper.STARTS))
    middles = starts + dt * counts.new_tensor(stepper.G)
    early, middle = ({name: _sample(v, t.flatten()) for name, v in given.items()} for t in (starts, middles))

    def column(values: Mapping[str, Tensor], index: int) -> dict[str, Tensor]:
        return {name: value[:, index] for name, value in values.items()}

    for first in range(0, 3 * steps, 3):
        stages = [_stage(pde, i, dt, column(middle, first + i), column(early, first + i)) for i in range(3)]
        u_hat = stepper.step(u_hat, stages)
    return u_hat
