"""What an equation adds to snapshots: their derivatives, and further runs like them.

Runs start from mixtures of three of the data's starts or, with fewer than four trajectories, from near each start.
Those that stray far from the data's leading modes, as for another attractor, are dropped. Only the user's snapshots are
scored, and a fold fits on no run made from a start that it validates on.
"""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..equation.model import Equation
from ..errors import InputError, collecting_warnings
from ..model.parameters import parameter_rows
from ..pde.base import PDE
from ..space.snapshots import Snapshots
from .reduce.align import Aligned
from .reduce.samples import pod
from .select.validation import SyntheticRuns

_MIXED_RUNS, _OWN_RUNS = 128, 4
_MIXED_SNAPSHOTS, _OWN_SNAPSHOTS = 64, 512  # the most in a run
_LENGTHS = (1.0, 0.5, 0.25, 0.125)  # of mixed runs, against the data's. Runs differ most early on.
_VALUES = 2**25  # in all the runs together
_SHAPES = 40  # that stand for the data's own
_NEAR = 1e-3  # a run this close to those shapes has not strayed
_RTOL = 1e-6


class _Rated:
    """A store whose rates are the equation's, worked out as they are read."""

    has_rates = True

    def __init__(self, pde: PDE, data: Snapshots) -> None:
        self.pde, self.data, self.parameters = pde, data, parameter_rows(data).split(data.counts)
        self.shape, self.is_complex = data.store.shape, data.store.is_complex

    def read(self, run: int, times: np.ndarray, rates: bool = False) -> Tensor:
        u = self.data.read(run, times)
        if not rates:
            return u
        values = self.parameters[run][torch.as_tensor(times, device=u.device)]
        smooth = self.pde.denoised(u) if isinstance(self.pde, Equation) else u
        return self.pde.rhs(smooth, dict(zip(self.data.parameter_names, values.T, strict=True)))


def with_equation_rates(pde: PDE, data: Snapshots) -> Snapshots:
    result = copy.copy(data)
    result.store = _Rated(pde, data)
    return result


def synthetic_runs(pde: PDE, first: Aligned, across: bool) -> SyntheticRuns:
    """Run the equation from starts a + w (b - c) among the aligned snapshots, so that they stay like the data's own.

    Where whole trajectories validate, a, b and c are the starts of three, and w is large enough to reach starts that
    the data lacks. Where the end of the window does, b and c are early snapshots of a's trajectory, and the run goes
    on for as long again, as forecasts will.
    """
    data, generator = first.data, np.random.default_rng(0)
    firsts, mixes = np.cumsum([0, *data.counts[:-1]]), across and len(data) >= 4
    has_inputs = data.parameters is not None and data.parameters.ndim == 3
    longest = max(data.counts)
    count = longest if has_inputs else min(longest, _MIXED_SNAPSHOTS) if mixes else _OWN_SNAPSHOTS
    wanted = _MIXED_RUNS // (2 if has_inputs else 1) if mixes else _OWN_RUNS * len(data)  # inputs keep runs whole
    members = max(1, min(wanted, _VALUES // (count * math.prod(data.store.shape))))
    own = np.arange(members) % len(data)
    if mixes:
        others = np.stack([(a + 1 + generator.permutation(len(data) - 1)[:2]) % len(data) for a in own])
        pairs, weights = firsts[others], generator.uniform(0.3, 1.1, members)
    else:
        others = np.stack([own, own], 1)
        pairs = firsts[others] + (generator.uniform(0, 0.5, (members, 2)) * np.array(data.counts)[others]).astype(int)
        weights = np.where(np.arange(members) < len(data), 0.0, 0.05)
    template, u = first.template, first.coordinates
    starts = first.span.lift(u[firsts[own]] + u.new_tensor(weights)[:, None] * (u[pairs[:, 0]] - u[pairs[:, 1]]))
    starts = template.layout.restore(template.move(starts, first.shift[firsts[own]]))
    t = data.timetable.times[own]
    if not has_inputs:
        shares = torch.linspace(0, 1 if across else 2, count, dtype=t.dtype, device=t.device)
        lengths = t.new_tensor(generator.permutation(np.resize(_LENGTHS, members)) if mixes else [1.0])
        t = t[:, :1] + lengths[:, None] * shares * (t[:, -1:] - t[:, :1])
    parameters = None if data.parameters is None else data.parameters[own]
    fields = _forecast(pde, starts, t, parameters, data.parameter_names)
    valid = torch.diff(t, prepend=t[:, :1] - math.inf) > 0
    kept = [i for i in range(members) if bool(fields[i].isfinite().all())]
    if mixes and kept:
        kept = [
            i for i, strays in zip(kept, _strays(first, fields[kept, :: count // 8 + 1]), strict=True) if not strays
        ]
    if not kept:
        return SyntheticRuns(None, u.new_zeros(0, len(data), dtype=torch.bool))
    values = None if parameters is None else [parameters[i, valid[i]] if has_inputs else parameters[i] for i in kept]
    names: dict[str, Any] = {"field_names": data.field_names, "parameter_names": data.parameter_names}
    runs = Snapshots(
        [fields[i, valid[i]] for i in kept],
        [t[i, valid[i]] for i in kept],
        parameters=values,
        grid=data.grid,
        **names,
    )
    parents = (np.column_stack([own, others])[kept, :, None] == np.arange(len(data))).any(1)
    return SyntheticRuns(with_equation_rates(pde, runs), torch.as_tensor(parents, device=u.device))


def _strays(first: Aligned, fields: Tensor) -> list[bool]:
    """Tell which runs (run, time, ...) leave the data's shapes, and so would use up the modes."""
    basis = pod(first, _SHAPES)[0].basis
    outside = torch.stack([basis.encode(basis.layout.centre(run))[1].square().mean().sqrt() for run in fields])
    return (outside > max(4 * float(outside.median()), basis.residual, _NEAR)).tolist()


def _forecast(pde: PDE, starts: Tensor, t: Tensor, parameters: Tensor | None, names: tuple[str, ...]) -> Tensor:
    """Return the fields (member, time, ...), with NaN for a member that fails."""
    if isinstance(pde, Equation):
        with collecting_warnings(silent=True):
            return pde.predict(starts, t, parameters, rtol=max(pde.rtol, _RTOL), max_steps=200 * t.shape[1]).u
    fields = starts.new_full((*t.shape, *starts.shape[1:]), math.nan)
    rows, kinds = (t - t[:, :1]).unique(dim=0, return_inverse=True)
    for kind, row in enumerate(rows):
        times, members = row.unique(), (kinds == kind).nonzero()[:, 0]
        values = () if parameters is None else parameters[members].unbind(-1)
        given = {name: v[:, : len(times)] if v.ndim == 2 else v for name, v in zip(names, values, strict=True)}
        u = _simulated(pde, starts[members], times, given)
        if u is not None:
            fields[members] = u[:, torch.arange(t.shape[1], device=t.device).clamp(max=len(times) - 1)]
    return fields


def _simulated(pde: PDE, starts: Tensor, t: Tensor, parameters: dict[str, Tensor]) -> Tensor | None:
    """Simulate, with the step halved until the first snapshots settle. A run need only resemble a true one."""
    early = {name: value[:, :4] if value.ndim == 2 else value for name, value in parameters.items()}
    before = None
    for halvings in range(1, 13):
        dt = float(t[1] - t[0]) / 2**halvings
        try:
            now = pde.simulate(starts, t[:4], dt, early).u
            if before is not None and (now - before).norm() <= 1e-3 * (now - now[:, :1]).norm():
                return pde.simulate(starts, t, dt, parameters).u
        except InputError:  # it blew up
            now = None
        before = now
    return None
