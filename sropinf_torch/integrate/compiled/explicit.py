"""Tsitouras's method for several members side by side: the algorithm of `integrate/explicit.py`, compiled.

Each member has a slot, with its own time and step. The slots share only the product with the weights, in which no
sum mixes them. A slot that comes free takes the next member, if that has the same weights.
"""

import math

import numpy as np

from ...kernels.simd import LANES, Pointer, address, ahead, inlined, kernel, load, store, total, zeros
from ..tsitouras import (
    COST,
    DENSE,
    GAIN,
    HELD,
    LEAST_ERROR,
    MAX_FACTOR,
    MEASURES,
    MEMORY,
    MIN_FACTOR,
    NODES,
    PATIENCE,
    SAFETY,
    STAGES,
    A,
)
from .control import DIVERGED, OUT_OF_STEPS, STALLED, SUCCESS, escapes, first_step, largest, stall_status, stalls
from .model import evaluator, set_inputs
from .records import SLOTS, Inputs, Limits, Outputs, Polynomial, Slots

_FREE, _RUNNING = -1, -1
_evaluate_all, _evaluate_half = evaluator(SLOTS, SLOTS), evaluator(SLOTS // 2, SLOTS // 2)
_evaluate_one = evaluator(1, 1)


@kernel
def _combine(factors: Pointer, count: int, h: float, y: Pointer, slopes: Pointer, width: int, out: Pointer) -> None:
    """out = y + h factors @ slopes, for one slot's first `count` slopes."""
    for i in range(0, width, LANES):
        mixed = zeros(LANES)
        for j in range(count):
            mixed += load(slopes, j * SLOTS * width + i, LANES) * factors[j]
        store(out, i, load(y, i, LANES) + mixed * h)


@inlined
def _stage(m: Polynomial, inputs: Inputs, s: Slots, stage: int) -> None:
    """Set every slot's state and slope at one stage."""
    first, last, slopes = SLOTS, 0, ahead(s.slopes, stage * SLOTS * m.width)
    for slot in range(SLOTS):
        if s.member[slot] != _FREE:
            first, last = (first if first < slot else slot), slot
            at, row = slot * m.width, ahead(address(A), stage * STAGES)
            _combine(row, stage, s.h[slot], ahead(s.y, at), ahead(s.slopes, at), m.width, ahead(s.stage, at))
            if m.terms > 1:
                set_inputs(m, inputs, s.member[slot], s.t[slot] + NODES[stage] * s.h[slot], slot)
    if first == last:
        _evaluate_one(m, ahead(s.stage, last * m.width), ahead(m.theta, last), ahead(slopes, last * m.width))
    elif last < SLOTS // 2:
        _evaluate_half(m, s.stage, m.theta, slopes)
    else:
        _evaluate_all(m, s.stage, m.theta, slopes)


@kernel
def _measure(
    y: Pointer, end: Pointer, slopes: Pointer, h: float, limits: Limits, width: int, weight: Pointer, out: Pointer
) -> None:
    """Compute the norms of the sums of slopes in `tsitouras.MEASURES`, in units of the tolerance."""
    for i in range(limits.size):
        before, after = abs(y[i]), abs(end[i])
        weight[i] = h / (limits.atol[i] + limits.rtol[i] * (before if before > after else after))
    for row in range(len(MEASURES)):
        squares = zeros(LANES)
        for i in range(0, width, LANES):
            mixed = zeros(LANES)
            for j in range(STAGES):
                mixed += load(slopes, j * SLOTS * width + i, LANES) * MEASURES[row, j]
            scaled = mixed * load(weight, i, LANES)
            squares += scaled * scaled
        out[row] = math.sqrt(total(squares) / limits.size)


@kernel
def _step_factor(error: float, last_error: float, rejected: bool) -> float:
    if not error < math.inf:
        return MIN_FACTOR
    factor = SAFETY * last_error**MEMORY / error**GAIN
    most = 1.0 if rejected else MAX_FACTOR
    return MIN_FACTOR if factor < MIN_FACTOR else (most if factor > most else factor)


@kernel
def _copy(source: Pointer, count: int, out: Pointer) -> None:
    for i in range(count):
        out[i] = source[i]


@inlined
def _write(s: Slots, slot: int, width: int, size: int, r: Outputs, final: bool) -> None:
    """Write the outputs that an accepted step has passed, and the step itself if there is room to record it."""
    member, t, h, stages = s.member[slot], s.t[slot], s.h[slot], np.int64(STAGES)
    y, slopes, times = ahead(s.y, slot * width), ahead(s.slopes, slot * width), ahead(r.times, member * r.outputs)
    while s.written[slot] < r.outputs and (final or times[s.written[slot]] <= t + h):
        x = (times[s.written[slot]] - t) / h
        for j in range(STAGES):
            s.norms[j] = x * (DENSE[0, j] + x * (DENSE[1, j] + x * (DENSE[2, j] + x * DENSE[3, j])))
        _combine(s.norms, stages, h, y, slopes, width, s.row)
        _copy(s.row, size, ahead(r.y, (member * r.outputs + s.written[slot]) * size))
        s.written[slot] += 1
    if s.steps[slot] < r.capacity:
        record = ahead(r.mesh, (member * r.capacity + s.steps[slot]) * (2 + STAGES * size))
        record[0], record[1] = t, h
        for stage in range(STAGES):
            _combine(ahead(address(A), stage * STAGES), stage, h, y, slopes, width, s.row)
            _copy(s.row, size, ahead(record, 2 + stage * size))


@inlined
def _enter(s: Slots, slot: int, member: int, width: int, size: int, r: Outputs) -> None:
    s.member[slot], s.steps[slot], s.attempts[slot], s.written[slot], s.stiff[slot] = member, 0, 0, 0, 0
    s.t[slot], s.h[slot], s.last_error[slot], s.rejected[slot] = 0.0, 0.0, 1.0, 0
    for i in range(width):  # the last member may have left NaN in the padding
        s.y[slot * width + i] = r.y[member * r.outputs * size + i] if i < size else 0.0
    while s.written[slot] < r.outputs and r.times[member * r.outputs + s.written[slot]] == 0.0:
        s.written[slot] += 1  # the caller has put the initial state there


@inlined
def _judge(s: Slots, slot: int, width: int, limits: Limits, r: Outputs, end: float, radau_move: float) -> int:
    """Accept or reject a slot's step, and propose the next. Returns its status."""
    y, following, slopes = ahead(s.y, slot * width), ahead(s.stage, slot * width), ahead(s.slopes, slot * width)
    h = s.h[slot]
    final = h == end - s.t[slot]
    _measure(y, following, slopes, h, limits, width, s.weight, s.norms)
    error, move, gap, slope_gap = s.norms[0], s.norms[1], s.norms[2], s.norms[3]
    accept = error <= 1.0  # False for NaN
    proposed = h * _step_factor(error, s.last_error[slot], s.rejected[slot] > 0)
    if accept:
        if escapes(following, limits):
            return DIVERGED
        _write(s, slot, width, limits.size, r, final)
        _copy(following, width, y)
        _copy(ahead(slopes, (STAGES - 1) * SLOTS * width), width, slopes)
        s.t[slot], s.last_error[slot] = s.t[slot] + h, (error if error > LEAST_ERROR else LEAST_ERROR)
        s.steps[slot] += 1
        if final:
            return SUCCESS
        pays = COST * move < radau_move and COST * h < limits.max_step and COST * h * s.steps[slot] < end - s.t[slot]
        s.stiff[slot] += 1 if pays and slope_gap > HELD * gap else -(s.stiff[slot] > 0)
    s.h[slot], s.rejected[slot] = (proposed if proposed < limits.max_step else limits.max_step), not accept
    s.attempts[slot] += 1
    if s.stiff[slot] >= PATIENCE or stalls(limits, s.h[slot], h, s.t[slot], end):
        return STALLED if radau_move else stall_status(y, limits, s.initial_size[slot])
    return OUT_OF_STEPS if s.attempts[slot] >= limits.max_steps else _RUNNING


@inlined
def integrate_members(
    m: Polynomial, inputs: Inputs, s: Slots, limits: Limits, r: Outputs, first: int, stop: int, radau_move: float
) -> None:
    """Integrate members that share their weights. See `integrate/explicit.py` for `radau_move`."""
    for slot in range(SLOTS):
        s.member[slot], m.theta[slot] = _FREE, 1.0
    waiting, done = first, first
    while done < stop:
        entered = waiting
        for slot in range(SLOTS):
            if s.member[slot] == _FREE and waiting < stop:
                _enter(s, slot, waiting, m.width, limits.size, r)
                waiting += 1
        # A round either finds the first slopes of the members that entered, or attempts a step for all.
        for stage in range(1, STAGES) if entered == waiting else range(1):
            _stage(m, inputs, s, stage)
        for slot in range(SLOTS):
            member, status = s.member[slot], _RUNNING
            if member == _FREE:
                continue
            end, y = r.times[(member + 1) * r.outputs - 1], ahead(s.y, slot * m.width)
            if entered == waiting:
                status = _judge(s, slot, m.width, limits, r, end, radau_move)
            elif member >= entered:
                s.h[slot] = first_step(y, ahead(s.slopes, slot * m.width), limits, end)
                s.initial_size[slot] = largest(y, limits)
                status = DIVERGED if not s.h[slot] >= 0.0 else (SUCCESS if end == 0.0 else _RUNNING)
            if s.t[slot] + s.h[slot] * (1 + 1e-8) >= end:
                s.h[slot] = end - s.t[slot]
            if status != _RUNNING:
                report = ahead(r.report, 3 * member)
                report[0], report[1], report[2] = status, s.t[slot], s.steps[slot]
                s.member[slot], done = _FREE, done + 1
