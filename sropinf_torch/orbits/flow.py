"""A model at fixed parameters, seen as a dynamical system with symmetries."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..errors import InputError
from ..integrate.signal import Signal
from ..model.base import Model
from ..model.draws import Draws
from ..model.inputs import parameter_terms, warn_if_extrapolating
from ..space.symmetry import PHASE, Shift, symmetries_of
from ..tensors import Array, as_tensor, by_blocks, evenly

FLAT = 1e-4  # of the scale: a state that a shift by one radian changes less than this has no position
_NUDGE = 1e-5  # the relative step of a central difference of exact values, which then errs by about its square
_CONSERVED = 1e-7  # the share of a state's change that may lie in a mean that counts as conserved
_RIGID_RADIANS = 10  # the most by which the field travels in its time scale
_SAMPLES = 32  # states from which the scales are measured


def constant_parameters(model: Model, parameters: Array, members: int) -> Tensor | None:
    """Return checked parameters (member or 1, p), or None for a model that has none."""
    if isinstance(parameters, Signal):
        raise InputError("orbits and exponents need constant parameters, not a Signal; give numbers")
    parameter_terms(model.parameter_range, parameters, members, None)
    if parameters is None:
        return None
    warn_if_extrapolating(model.parameter_range, parameters)
    return as_tensor(parameters, "parameters", model.layout.grid.device).reshape(-1, len(model.parameter_names))


class Flow:
    """The dynamics of points x, which are a model's states without the shifts at their end.

    Those shifts act on nothing else. A symmetry that has no entry in the state is called free, and moves the points
    themselves. With several rows of parameters, a batch holds equally many points for each, row by row.

    Attributes:
        size: of a point.
        scale: the typical length of a point, less the fields' means. Distances are measured against it.
        spread: the same length in the layout's channels, which is the RMS of the fields about their means.
        free: the free symmetries, with their `radians`: the amount of each that turns the longest wave by one radian.
        symmetries, all_radians: the same for all of the model's invariances.
    """

    def __init__(self, model: Model, states: Tensor, parameters: Tensor | None) -> None:
        self.model, self.parameters, layout = model, parameters, model.layout
        self.size = states.shape[1] - model.shifts
        self.free = symmetries_of(layout.grid, tuple(n for n in model.invariances if n not in model.symmetries))
        self.radians = states.new_tensor([action.length / (2 * math.pi) for action in self.free])
        self.symmetries = symmetries_of(layout.grid, model.invariances)
        self.all_radians = states.new_tensor([action.length / (2 * math.pi) for action in self.symmetries])
        self._samples = x = states[evenly(len(states), _SAMPLES), : self.size]
        u = self.channels(x)
        means = (u * layout.grid.weights).flatten(2).sum(2).mean(0)
        varying = u - means.reshape(-1, *[1] * len(layout.grid.shape))
        varying = varying if layout.grid.mask is None else varying.masked_fill(layout.grid.mask, 0.0)
        whole, spread = (float(layout.energy(values).mean().sqrt()) for values in (u, varying))
        self.spread = spread if spread > FLAT**2 * whole else whole or 1.0
        self.scale = _rms(x) * self.spread / whole if whole else 1.0

    def states(self, x: Tensor) -> Tensor:
        """Return the model's states with these points and no shift."""
        return torch.nn.functional.pad(x, (0, self.model.shifts))

    def channels(self, x: Tensor) -> Tensor:
        return self.model.layout.centre(self.model.decode(self.states(x)))

    def run(self, x: Tensor, t: Tensor, rtol: float, check_range: bool = False) -> Tensor:
        """Return the states (member, time, state) from points (member, size) at t = 0. They are NaN after a failure."""
        options: dict[str, Any] = {"rtol": rtol} if self._takes_tolerance else {}
        integrate = self.model.integrate if check_range else self.model.advance
        return integrate(self.states(x), t, self._rows(x), **options).y

    def advance(self, x: Tensor, durations: Tensor, rtol: float) -> Tensor:
        """Advance points (member, ..., size), each member for its own time."""
        flat = x.reshape(-1, self.size)
        ends = durations.repeat_interleave(len(flat) // len(durations))
        return self.run(flat, torch.stack([0 * ends, ends], 1), rtol)[:, 1, : self.size].reshape(x.shape)

    def tangent(
        self, x: Tensor, directions: Tensor, durations: Tensor, rtol: float, step: float, central: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Advance points (member, size), and with them directions (member, count, size) by finite differences.

        `step` is the length of the perturbations, relative to the scale or to a point that has outgrown it.
        """
        lengths = directions.norm(dim=2, keepdim=True).clamp(min=1e-300)
        distance = step * (FLAT * x.norm(dim=1)).clamp(min=self.scale)[:, None, None]
        offsets, count = directions / lengths * distance, directions.shape[1]
        parts = [0 * x[:, None], offsets, *[-offsets] * central]
        ends = self.advance(x[:, None] + torch.cat(parts, 1), durations, rtol)
        ahead, behind = ends[:, 1 : 1 + count], ends[:, 1 + count :] if central else ends[:, :1]
        return ends[:, 0], (ahead - behind) * lengths / (distance * (1 + central))

    def rate(self, x: Tensor) -> Tensor:
        return self.model.rate(self.states(x), self._rows(x))[..., : self.size]

    def move(self, x: Tensor, amounts: Tensor) -> Tensor:
        """Shift points (..., size) by amounts (..., free)."""
        if not self.free:
            return x
        names, every = [action.name for action in self.free], self.model.invariances
        placed = x.new_tensor([[name == other for other in every] for name in names])
        return self.model.move(self.states(x), amounts @ placed)[..., : self.size]

    def generators(self, x: Tensor) -> Tensor:
        """Return the change (..., free, size) of points (..., size) per radian of each free symmetry."""
        x, steps = x[..., None, :].expand(*x.shape[:-1], len(self.free), -1), torch.diag(_NUDGE * self.radians)
        return (self.move(x, steps) - self.move(x, -steps)) / (2 * _NUDGE)

    def split(self, x: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """Split a change (member, size) of points into the shift (member, free) that best explains it, and the rest.

        Where a shift and the phase do the same, as to a plane wave, the phase takes all of it.
        """
        generators = self.generators(x).nan_to_num()
        if not self.free:
            return change[:, :0], change

        def inverse(rows: Tensor) -> Tensor:
            return torch.linalg.pinv(rows, atol=FLAT * self.scale)

        axes, turn = generators.tensor_split([len(self.free) - (self.free[-1].name == PHASE)], 1)
        along = change[:, None] @ inverse(axes - axes @ inverse(turn) @ turn)
        amounts = torch.cat([along, (change[:, None] - along @ axes) @ inverse(turn)], 2)
        return amounts[:, 0] * self.radians, change - (amounts @ generators)[:, 0]

    def deformation(self, x: Tensor) -> Tensor:
        """Return the rate of points (member, size) in the frame that moves with them."""
        return by_blocks(lambda part: self.split(part, self.rate(part))[1], x)

    def speeds(self, x: Tensor) -> Tensor:
        """Return the speeds (member, invariance) of the frame that follows points (member, size)."""
        rates = self.model.rate(self.states(x), self._rows(x))
        speeds = torch.cat([self.split(x, rates[:, : self.size])[0], rates[:, self.size :]], 1)
        names = [*(action.name for action in self.free), *self.model.symmetries]
        return speeds[:, [names.index(name) for name in self.model.invariances]]

    def frame_jacobian(self, x: Tensor, directions: Tensor) -> Tensor:
        """Apply the Jacobian of the rate at one point, in the frame that moves with it, to unit directions."""
        speed, step = self.split(x[None], self.rate(x[None]))[0] / self.radians, _NUDGE * self.scale * directions
        growth = (self.rate(x + step) - self.rate(x - step)) / (2 * _NUDGE * self.scale)
        return growth - (speed @ self.generators(directions))[:, 0]

    def invariants(self, x: Tensor) -> Tensor:
        """Return features of points (member, size) that no shift changes, and that are no further apart than they."""
        if not self.free:
            return x
        return by_blocks(lambda part: self._spectra(part).abs().flatten(1), x) * (self.scale / self.spread)

    def align(self, x: Tensor, target: Tensor, refinements: int = 4) -> Tensor:
        """Return the amounts (member, free) by which points (member, size) must move to come closest to targets."""
        if not self.free:
            return x[:, :0]
        along = [action for action in self.free if isinstance(action, Shift)]
        product, dims = self._spectra(target) * self._spectra(x).conj(), [action.dim for action in along]
        table = torch.fft.ifftn(product, dim=dims) if dims else product
        table = table.sum([dim for dim in range(1 - table.ndim, 0) if dim not in dims]).reshape(len(x), -1)
        lines = [torch.fft.fftfreq(a.cells, 1 / a.length, dtype=x.dtype, device=x.device) for a in along]
        trials = torch.cartesian_prod(x.new_zeros(1), *lines).reshape(table.shape[1], -1)[:, 1:]
        has_phase = len(along) < len(self.free)
        # Of equally good shifts, as a symmetric field has, take the least.
        penalty = FLAT**2 * table.abs().amax(1, keepdim=True) * (trials / self.radians[: len(along)]).norm(dim=1)
        best = ((table.abs() if has_phase else table.real) - penalty).nan_to_num().argmax(1)
        amounts = torch.cat([trials[best], *[table.gather(1, best[:, None]).angle()] * has_phase], 1)
        for _ in range(refinements):  # Gauss-Newton steps, from within half a cell
            moved = self.move(x, amounts)
            amounts = amounts + self.split(moved, target - moved)[0]
        return amounts

    def _spectra(self, x: Tensor) -> Tensor:
        """Transform the fields along the free axes, weighted so that sums of squares are mean squares."""
        layout = self.model.layout
        u, dims = self.channels(x) * layout.grid.weights.sqrt(), [a.dim for a in self.free if isinstance(a, Shift)]
        u = torch.complex(*u.chunk(2, 1)) if layout.is_complex else u
        return torch.fft.fftn(u, dim=dims, norm="ortho") if dims else u

    @cached_property
    def conserved(self) -> Tensor:
        """Orthonormal directions (count, size) of the fields' means, or of sums of them, that never change."""
        model, layout, x = self.model, self.model.layout, self._samples
        count = layout.channel_shape[0]
        units = torch.eye(count + 1, count, dtype=x.dtype, device=x.device)
        raised = self.channels(x[-1:]) + self.spread * units.reshape(count + 1, count, *[1] * len(layout.grid.shape))
        points = model.encode(layout.restore(raised))[:, : self.size]
        means = orthonormal((points[:-1] - points[-1]).nan_to_num(), FLAT * self.scale)
        # The samples alone may all have one mean, or stand still.
        copies, draws = 1 if self.parameters is None else len(self.parameters), Draws(0, x.device)
        probes = x[draws.choice(len(x), 2 * count + 2).repeat(copies)]
        noise = draws.normal(len(probes), self.size) / self.size**0.5 * 1e-3
        probes = probes + self.scale * (noise + 0.1 * draws.normal(len(probes), len(means)) @ means)
        step = model.time_step
        change = self.rate(probes) if step is None else self.advance(probes, x.new_tensor([step]), FLAT**2) - probes
        shares = (change / change.norm(dim=1, keepdim=True)).nan_to_num(0.0) @ means.T
        _, sizes, mixtures = torch.linalg.svd(shares, full_matrices=False)
        return mixtures[sizes < _CONSERVED] @ means

    @cached_property
    def time_scale(self) -> float:
        """The time in which the sample points, or changes of their amplitude, deform by the scale."""
        x = self._samples
        middle = without(x, self.conserved)
        rates = _rms(self.deformation(x)), _rms(self.deformation(x + 0.1 * middle) - self.deformation(x)) / 0.1
        # A rigid motion has only its speed.
        pace = max(*rates, self.scale * _rms(self.speeds(x) / self.all_radians) / _RIGID_RADIANS)
        return self.scale / pace if pace else 1.0

    @cached_property
    def _takes_tolerance(self) -> bool:
        return "rtol" in self.model.solver_settings(calibrated=False)

    def _rows(self, x: Tensor) -> Tensor | None:
        rows = self.parameters
        return None if rows is None else rows.repeat_interleave(len(x) // len(rows), 0)


def orthonormal(rows: Tensor, least: float) -> Tensor:
    """Return an orthonormal basis of the span of some rows, without the directions of a size below `least`."""
    _, sizes, basis = torch.linalg.svd(rows, full_matrices=False)
    return basis[sizes > least]


def without(vectors: Tensor, basis: Tensor) -> Tensor:
    """Remove from vectors (..., size) their parts along orthonormal rows."""
    return vectors - vectors @ basis.T @ basis


def _rms(x: Tensor) -> float:
    """Return the RMS length of the finite rows, or 0 if there are none."""
    return float(x.square().sum(1).nan_to_num(math.nan, math.nan).nanmean().nan_to_num().sqrt())
