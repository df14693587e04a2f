"""An equation as the reduced model's teacher: it gives the derivatives and the further runs that the data lacks."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..equation.identify import identify, obstacle
from ..equation.model import Equation
from ..errors import InputError, collecting_warnings
from ..modelfile import finite
from ..pde.base import PDE
from ..space.snapshots import Snapshots
from .galerkin import checked_pde
from .reduce.align import Aligned
from .reduce.team import Reader
from .regress.terms import parameter_rows
from .select import diagnostics
from .select.causes import MANY_SHAPES
from .select.options import FitOptions
from .select.search import CLOSE
from .select.selection import Selection, select
from .select.validation import Extra

_ENOUGH = 1e-3  # of what varies: a model that validates this well needs no teacher
_MIXED_RUNS, _OWN_RUNS = 64, 4
_SNAPSHOTS = 128  # the most in a mixed run
_VALUES = 2**25  # in all the runs together
_RTOL = 1e-6


def taught(reader: Reader, options: FitOptions) -> Selection:
    """`select`, then each lesson in turn while validation shows the need, keeping those that help."""
    data = reader.data
    pde = options.equation if isinstance(options.equation, PDE) else None
    pde = None if pde is None else checked_pde(pde, data)
    lessons = options.lessons
    if lessons in ("derivatives", "runs"):
        if (pde := pde or _identified(data)) is None:
            raise InputError("no trusted equation was found to teach the model; set teach to auto or false")
        return _with_lesson(lessons, pde, reader, options)
    best = plain = select(reader, options)
    if not lessons or not _is_starved(plain) or diagnostics.shapes_needed(plain.first) > MANY_SHAPES:
        return plain
    if (pde := pde or _identified(data)) is None:
        return plain
    report = getattr(pde, "report", {})
    holds_elsewhere = not report.get("rival")  # where its terms are in doubt, it holds only along the data itself
    # Runs bring their derivatives, so those are tried alone only where they may be all that is lacking.
    coarse = not data.store.has_rates and (
        diagnostics.derivative_doubt(plain.fitted.samples) > 0.01 or not holds_elsewhere
    )
    for lesson, possible in (("derivatives", coarse), ("runs", holds_elsewhere)):
        if possible and _is_starved(best, report.get("noise", 0.0)):
            found = _with_lesson(lesson, pde, reader, options)
            best = found if _error(found) * CLOSE < _error(best) else best
    if best is not plain and plain.validation is not None:
        best.fitted.model.report["taught"]["untaught_error"] = finite(plain.validation.relative)
    return best


def _identified(data: Snapshots) -> Equation | None:
    if obstacle(data) is not None:
        return None
    with collecting_warnings(silent=True):
        equation = identify(data)
    return equation if equation.report["trusted"] else None


def _error(found: Selection) -> float:
    return max(errors.centred for errors in (found.training, found.validation) if errors is not None)


def _is_starved(found: Selection, noise: float = 0.0) -> bool:
    """Whether it validates badly, and neither noise nor a pinned rank is to blame."""
    errors, options = found.validation, found.options
    if errors is None or not options.validate:
        return False
    floor = max(noise, 0.0 if options.rank is None else found.fitted.samples.projection_error)
    return (errors.fluctuation or errors.centred) > _ENOUGH and _error(found) > 2 * floor


def _with_lesson(lesson: str, pde: PDE, reader: Reader, options: FitOptions) -> Selection:
    def progress(fraction: float | None, text: str) -> None:
        reader.progress(fraction, f"taught, {text}")

    def more_runs(first: Aligned, across: bool) -> Extra:
        progress(None, "taking runs from the equation")
        return _runs(pde, first, across)

    data = reader.data if reader.data.store.has_rates else _with_rates(pde, reader.data)
    found = select(replace(reader, data=data, progress=progress), options, more_runs if lesson == "runs" else None)
    runs = len(found.fitted.samples.data) - len(data)
    teacher = str(pde) if isinstance(pde, Equation) else type(pde).__name__
    found.fitted.model.report["taught"] = {"lesson": lesson, "runs": runs, "equation": teacher}
    return found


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


def _with_rates(pde: PDE, data: Snapshots) -> Snapshots:
    result = copy.copy(data)
    result.store = _Rated(pde, data)
    return result


def _runs(pde: PDE, first: Aligned, across: bool) -> Extra:
    """From starts a + w (b - c) among the aligned snapshots, so that they stay like the data's own.

    Where whole trajectories validate, a, b and c are the starts of three. Where the end of the window does, b and c
    are early snapshots of a's trajectory, and the run goes on for as long again, as forecasts will.
    """
    data, generator = first.data, np.random.default_rng(0)
    firsts, mixes = np.cumsum([0, *data.counts[:-1]]), across and len(data) >= 4
    has_inputs = data.parameters is not None and data.parameters.ndim == 3
    count = max(data.counts) if has_inputs else min(max(data.counts), _SNAPSHOTS) if mixes else 4 * _SNAPSHOTS
    values_each = math.prod(data.store.shape)
    members = max(1, min(_MIXED_RUNS if mixes else _OWN_RUNS * len(data), _VALUES // (count * values_each)))
    own = np.arange(members) % len(data)
    if mixes:
        others = np.stack([(a + 1 + generator.permutation(len(data) - 1)[:2]) % len(data) for a in own])
        pairs, weights = firsts[others], generator.uniform(0.3, 0.7, members)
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
        t = t[:, :1] + shares * (t[:, -1:] - t[:, :1])
    parameters = None if data.parameters is None else data.parameters[own]
    fields = _forecast(pde, starts, t, parameters, data.parameter_names)
    valid = torch.diff(t, prepend=t[:, :1] - math.inf) > 0
    kept = [i for i in range(members) if bool(fields[i].isfinite().all())]
    if not kept:
        return Extra(None, u.new_zeros(0, len(data), dtype=torch.bool))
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
    return Extra(_with_rates(pde, runs), torch.as_tensor(parents, device=u.device))


def _forecast(pde: PDE, starts: Tensor, t: Tensor, parameters: Tensor | None, names: tuple[str, ...]) -> Tensor:
    """(member, time, ...), with NaN for a member that fails."""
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
    """With the step halved until the first snapshots settle. A run need only resemble a true one."""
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
