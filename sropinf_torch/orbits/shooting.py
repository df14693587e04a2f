"""Multiple shooting for a batch of guesses, by the Levenberg-Marquardt method.

A small state has its whole Jacobian from one batch of forecasts. For a large one, GMRES finds the directions that
matter, and the damped step is taken among those, as in the hookstep method.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.sparse.linalg import LinearOperator, gmres
from torch import Tensor

from ..model.draws import Draws
from ..tensors import to_numpy
from .flow import FLAT, Flow, without

DENSE_SIZE = 512  # the largest state whose whole Jacobian is formed
MAX_SEGMENTS = 8
MARGINAL = 1e-3  # the growth over a loop that the error of a repeated zero exponent can feign
_SEGMENT_GROWTH = 5.0  # by which a perturbation may grow within a segment
_DAMPINGS = (1e-3, 3e-2, 1.0, 30.0)  # tried together, as multiples of the last damping that served
# Each Jacobian serves for so many steps. The later ones bring a long step back into a curved valley of the residual.
_CHORD_STEPS = 3
_PATIENCE, _PROGRESS = 4, 0.8  # A guess is given up unless so many steps cut its residual to this share.
_PERIOD_CHANGE = 1.5  # by which the period may differ from the guess's, lest it shrink to the trivial solution
_KRYLOV_SIZE, _KRYLOV_RTOL = 60, 1e-3


@dataclass(frozen=True)
class Accuracy:
    """The solver's tolerances, and the residuals at which to stop and to accept a guess that goes no further."""

    rtol: float
    jacobian_rtol: float
    target: float
    accepted: float

    @property
    def step(self) -> float:
        """The length of the Jacobian's perturbations, which stands well above the solver's error."""
        return 0.1 * math.sqrt(self.jacobian_rtol)


SEARCH, POLISH = Accuracy(1e-5, 1e-5, 1e-4, 1e-4), Accuracy(1e-9, 1e-7, 1e-9, 1e-6)


@dataclass(frozen=True)
class Loop:
    """Points at equal intervals, of which the last should lead to the first, moved by `shift`.

    A state that is steady in its frame is a loop of one point, whose `period` is any fixed time.
    """

    nodes: Tensor  # (segment, size)
    period: float
    shift: Tensor  # (free,)
    is_steady: bool
    is_guess: bool = True  # whether no step has changed it
    ends: Tensor | None = None  # where the segments end, the last moved back by the shift
    residual: float = math.inf  # the length of all gaps between segments, over the flow's scale

    @classmethod
    def steady(cls, flow: Flow, x: Tensor) -> Self:
        speed = flow.split(x[None], flow.rate(x[None]))[0][0]
        return cls(x[None], flow.time_scale, speed * flow.time_scale, True)

    @property
    def durations(self) -> Tensor:
        return self.nodes.new_full((len(self.nodes),), self.period / len(self.nodes))

    @property
    def shifts(self) -> Tensor:
        """The shift at the end of each segment."""
        return torch.nn.functional.pad(self.shift[None], (0, 0, len(self.nodes) - 1, 0))

    def trajectory(self, flow: Flow, least: int, rtol: float, check_range: bool = False) -> Tensor:
        """Return the states at `least` or a few more equal intervals, with both ends. Each node starts afresh."""
        count = -(-least // len(self.nodes))
        t = self.durations[0] / count * torch.arange(count + 1, device=self.nodes.device)
        y = flow.run(self.nodes, t, rtol, check_range)
        drifts = y[:, -1:, flow.size :].clone()
        y[..., flow.size :] += drifts.cumsum(0) - drifts
        return torch.cat([y[:, :-1].flatten(0, 1), y[-1, -1:]])


def segments_needed(flow: Flow, starts: Tensor, periods: Tensor) -> list[int]:
    """Return for each start the number of segments that keeps the growth of a perturbation small within each."""
    direction = Draws(0, starts.device).normal(len(starts), 1, flow.size)
    for _ in range(2):  # The first pass turns the perturbation towards the directions that grow.
        direction = without(direction, flow.conserved)
        direction = (direction / direction.norm(dim=2, keepdim=True)).nan_to_num()
        direction = flow.tangent(starts, direction, periods, SEARCH.rtol, SEARCH.step)[1]
    counts = direction[:, 0].norm(dim=1).log() / math.log(_SEGMENT_GROWTH)
    return counts.nan_to_num(MAX_SEGMENTS).clamp(1, MAX_SEGMENTS).ceil().long().tolist()


def close(
    flow: Flow, guesses: Sequence[Loop], accuracy: Accuracy, iterations: int, goes_on: Callable[[], bool]
) -> list[Loop]:
    """Improve all guesses together, and return those that close. `goes_on` is asked before each step."""
    loops = _evaluated(flow, guesses, accuracy.rtol)
    # A soliton is one of a family, along which the least error of a model drifts. So a guess that closes as it is given
    # is accepted at that, and is damped enough not to slide along the family.
    is_given = [loop.is_guess and loop.residual <= SEARCH.accepted for loop in loops]
    accepted = [SEARCH.accepted if given else accuracy.accepted for given in is_given]
    dampings, history = [loop.residual for loop in loops], [[loop.residual] for loop in loops]
    for _ in range(iterations):
        active = [i for i, residuals in enumerate(history) if _is_promising(residuals, accuracy.target, accepted[i])]
        if not active or not goes_on():
            break
        problems = dict(zip(active, _linearised(flow, [loops[i] for i in active], accuracy), strict=True))
        trials = [(i, dampings[i] * f + is_given[i] * MARGINAL**2, loops[i]) for i in active for f in _DAMPINGS]
        for i in active:
            dampings[i] *= _DAMPINGS[-1] ** 2  # unless a trial succeeds
        for _ in range(_CHORD_STEPS):
            steps = ((i, damping, problems[i].stepped(loop, damping)) for i, damping, loop in trials)
            kept = [(i, damping, loop) for i, damping, loop in steps if loop and _is_in_reach(loop, guesses[i])]
            ends = _evaluated(flow, [loop for *_, loop in kept], accuracy.rtol)
            trials = [(i, damping, loop) for (i, damping, _), loop in zip(kept, ends, strict=True)]
            for i, damping, loop in trials:
                if loop.residual < loops[i].residual:
                    loops[i], dampings[i] = loop, damping
            trials = [trial for trial in trials if loops[trial[0]].residual > accuracy.target]
        for i in active:
            history[i].append(loops[i].residual)
    return [loop for loop, most in zip(loops, accepted, strict=True) if loop.residual <= most]


def _is_in_reach(loop: Loop, guess: Loop) -> bool:
    return 1 / _PERIOD_CHANGE < loop.period / guess.period < _PERIOD_CHANGE


def _is_promising(residuals: list[float], target: float, accepted: float) -> bool:
    last = residuals[-1]
    patience = 1 if last <= accepted else _PATIENCE
    return target < last < math.inf and (len(residuals) <= patience or last < _PROGRESS * residuals[-1 - patience])


def _stacked(loops: Sequence[Loop]) -> tuple[Tensor, Tensor, Tensor, list[int]]:
    """Return the nodes, durations and shifts of all segments, and the number that each loop has."""
    nodes, durations, shifts = (
        torch.cat(p) for p in zip(*((o.nodes, o.durations, o.shifts) for o in loops), strict=True)
    )
    return nodes, durations, shifts, [len(loop.nodes) for loop in loops]


def _evaluated(flow: Flow, loops: Sequence[Loop], rtol: float) -> list[Loop]:
    if not loops:
        return []
    nodes, durations, shifts, counts = _stacked(loops)
    ends = flow.move(flow.advance(nodes, durations, rtol), -shifts).split(counts)
    gaps = torch.stack([(end - loop.nodes.roll(-1, 0)).norm() for loop, end in zip(loops, ends, strict=True)])
    residuals = (gaps / flow.scale).nan_to_num(math.inf, math.inf).tolist()
    return [replace(loop, ends=end, residual=gap) for loop, end, gap in zip(loops, ends, residuals, strict=True)]


class _LinearProblem:
    """Newton's equations for one loop, and their damped solutions within some directions.

    The unknowns are the changes of the nodes over the scale, of the shift in radians and, unless the loop is steady, of
    the period. The equations are the gaps, and for each of those last unknowns that the loop not slide along itself.
    """

    def __init__(self, flow: Flow, loop: Loop) -> None:
        assert loop.ends is not None
        self._flow, self._loop, last = flow, loop, loop.ends[-1:]
        slides = flow.generators(last)[0]
        columns = torch.nn.functional.pad(-slides, (loop.nodes.numel() - flow.size, 0))
        self._changes = torch.nn.functional.pad(torch.diag(flow.radians), (0, 1))  # of the shift and the period
        if not loop.is_steady:
            # A longer period carries a travelling wave further, so the shift changes with it.
            rates, unit = flow.rate(loop.ends), loop.period / (2 * math.pi)
            speed, deformation = flow.split(last, rates[-1:])
            column = rates / len(rates)
            column[-1] -= rates[-1] - deformation[0]
            slides, columns = torch.cat([slides, unit * deformation]), torch.cat([columns, unit * column.view(1, -1)])
            self._changes = torch.cat([self._changes, unit * torch.nn.functional.pad(speed, (0, 1), value=1.0)])
        self._columns = columns / flow.scale
        self._slides = slides / slides.norm(dim=1, keepdim=True).clamp(min=FLAT * flow.scale)
        self.target = self._target(loop)

    def _target(self, loop: Loop) -> Tensor:
        assert loop.ends is not None
        gaps = (loop.nodes.roll(-1, 0) - loop.ends).flatten() / self._flow.scale
        return torch.nn.functional.pad(gaps, (0, len(self._slides)))

    def apply(self, unknowns: Tensor, propagate: Callable[[Tensor], Tensor]) -> Tensor:
        """Multiply rows of unknowns by the Jacobian. `propagate` advances directions (segment, row, size)."""
        nodes, others = self._parts(unknowns)
        gaps = (propagate(nodes.transpose(0, 1)).transpose(0, 1) - nodes.roll(-1, 1)).flatten(1)
        return torch.cat([gaps + others @ self._columns, nodes[:, 0] @ self._slides.T], 1)

    def restrict(self, directions: Tensor, images: Tensor) -> None:
        """Seek steps among orthonormal rows of unknowns, whose products with the Jacobian are given."""
        self._directions, self._images, self._normal = directions, images, images @ images.T

    def stepped(self, loop: Loop, damping: float) -> Loop | None:
        """Return this loop, or one near it, after a step. None if that is longer than the scale, or not finite."""
        flow, gradient = self._flow, self._images @ self._target(loop)
        factor, failed = torch.linalg.cholesky_ex(self._normal + torch.diag(torch.full_like(gradient, damping)))
        nodes, others = self._parts(torch.cholesky_solve(gradient[:, None], factor).T @ self._directions)
        if failed or not nodes.norm(dim=2).max() <= 1:
            return None
        change = others[0] @ self._changes
        moved = loop.nodes + flow.scale * nodes[0]
        return Loop(moved, loop.period + float(change[-1]), loop.shift + change[:-1], loop.is_steady, is_guess=False)

    def _parts(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        nodes, others = unknowns.tensor_split([self._loop.nodes.numel()], 1)
        return without(nodes.unflatten(1, self._loop.nodes.shape), self._flow.conserved), others


def _linearised(flow: Flow, loops: Sequence[Loop], accuracy: Accuracy) -> list[_LinearProblem]:
    problems = [_LinearProblem(flow, loop) for loop in loops]
    if flow.size > DENSE_SIZE:
        for loop, problem in zip(loops, problems, strict=True):
            _restrict_by_gmres(problem, propagator(flow, [loop], accuracy.jacobian_rtol, accuracy.step))
        return problems
    counts = [len(loop.nodes) for loop in loops]
    units = identity(flow.size, flow.radians).expand(sum(counts), -1, -1)
    jacobians = propagator(flow, loops, accuracy.jacobian_rtol, accuracy.step)(units).split(counts)
    for problem, jacobian in zip(problems, jacobians, strict=True):
        unknowns = identity(len(problem.target), jacobian)
        problem.restrict(unknowns, problem.apply(unknowns, lambda nodes, jacobian=jacobian: nodes @ jacobian))  # type: ignore[misc]
    return problems


def _restrict_by_gmres(problem: _LinearProblem, propagate: Callable[[Tensor], Tensor]) -> None:
    """Run one cycle of GMRES, and keep the orthonormal directions that it tried, with their images."""
    directions, images, size = [], [], len(problem.target)

    def product(vector: np.ndarray) -> np.ndarray:
        directions.append(problem.target.new_tensor(vector).view(1, -1))
        images.append(problem.apply(directions[-1], propagate).nan_to_num())
        return to_numpy(images[-1][0]).copy()

    operator = LinearOperator((size, size), product, dtype=float)
    gmres(operator, to_numpy(problem.target), rtol=_KRYLOV_RTOL, restart=_KRYLOV_SIZE, maxiter=1)
    tried = max(len(images) - 1, 1)  # The last product only checks its own solution.
    problem.restrict(torch.cat(directions[:tried]), torch.cat(images[:tried]))


def propagator(
    flow: Flow, loops: Sequence[Loop], rtol: float, step: float, central: bool = False
) -> Callable[[Tensor], Tensor]:
    """Return the linear map that carries directions (segment, row, size) along the loops' segments."""
    nodes, durations, shifts, _ = _stacked(loops)
    return lambda rows: flow.move(flow.tangent(nodes, rows, durations, rtol, step, central)[1], -shifts[:, None])


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)
