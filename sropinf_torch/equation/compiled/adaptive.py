"""The equation's adaptive solver on the CPU, for real fields whose linear terms do not couple them.

The members that share a vector advance together, each with its own step. A member's lanes are `together` apart.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...integrate import tableau
from ...integrate.compiled.control import DIVERGED, OUT_OF_STEPS, STALLED, SUCCESS
from ...integrate.solution import RUNNING, Solution
from ...integrate.step_control import StepControl
from ...integrate.tableau import EPSILON, GROWTH
from ...kernels.fft import PAIR, get, put
from ...kernels.launch import Launcher, aligned, plain
from ...kernels.simd import LANES, Pointer, address, ahead, inlined, kernel, load, store, total, zeros
from ...tensors import to_numpy
from .. import exponential
from ..dynamics import Dynamics
from ..exponential import MAX_FACTOR, MIN_FACTOR, ROUNDING, SAFETY, TAYLOR, WORTH
from .layout import LaneLayout
from .terms import Terms, combine, describe, explicit_part, make_real, multiply

_SERIES = tuple(1 / math.factorial(n) for n in range(TAYLOR + 3))
_SPECTRA = 16  # in the scratch space: eight factors, and eight for the stages


class _Limits(NamedTuple):
    rtol: float
    atol: np.ndarray  # (field,)
    bound: np.ndarray
    min_step: float
    max_step: float
    max_steps: int


@kernel
def _add(out: Pointer, a: Pointer, b: Pointer, sign: float, count: int) -> None:
    for i in range(0, count * PAIR, LANES):
        store(out, i, load(a, i, LANES) + load(b, i, LANES) * sign)


@inlined
def _four_slots(scratch: Pointer, first: int, room: int) -> tuple[Pointer, Pointer, Pointer, Pointer]:
    start = ahead(scratch, first * room)
    return start, ahead(start, room), ahead(start, 2 * room), ahead(start, 3 * room)


@kernel
def _tableau(linear: Pointer, steps: Pointer, factors: Pointer, count: int) -> None:
    """Write the factors of `exponential.tableau` for each lane's step size."""
    h = load(steps, 0, LANES)
    for k in range(count):
        largest, shrink, doublings = 0.0, 0.5, 1
        for lane in range(LANES):
            largest = max(largest, steps[lane] * (abs(linear[PAIR * k + lane]) + abs(linear[PAIR * k + LANES + lane])))
        while 4 * largest * shrink > 1 and doublings < 200:
            shrink, doublings = shrink / 2, doublings + 1
        z = get(linear, k)[0] * h * shrink, get(linear, k)[1] * h * shrink
        p1 = p2 = p3 = zeros(LANES) + _SERIES[TAYLOR + 2], zeros(LANES)
        for n in range(TAYLOR + 1, 0, -1):
            re, im = multiply(z, p1)
            p1, p2, p3 = (re + _SERIES[n], im), p1, p2
        less = multiply(z, p1)
        for _ in range(doublings):
            put(factors, k, less[0] + 1.0, less[1])
            put(factors, count + k, p1[0] * h * 0.5, p1[1] * h * 0.5)
            put(factors, 2 * count + k, p2[0] * h, p2[1] * h)
            more = less[0] + 2.0, less[1]
            a, b, c = multiply(more, p1), multiply(more, p2), multiply(more, p3)
            p3 = (c[0] + p2[0] + p1[0] * 0.5) * 0.125, (c[1] + p2[1] + p1[1] * 0.5) * 0.125
            p2 = (b[0] + p1[0]) * 0.25, (b[1] + p1[1]) * 0.25
            p1, less = (a[0] * 0.5, a[1] * 0.5), multiply(more, less)
        put(factors, 3 * count + k, less[0] + 1.0, less[1])
        put(factors, 4 * count + k, p1[0] * h, p1[1] * h)
        put(factors, 5 * count + k, p2[0] * h * 2.0, p2[1] * h * 2.0)
        put(factors, 6 * count + k, (p2[0] - p3[0] * 2.0) * h * 2.0, (p2[1] - p3[1] * 2.0) * h * 2.0)
        put(factors, 7 * count + k, (p3[0] * 4.0 - p2[0]) * h, (p3[1] * 4.0 - p2[1]) * h)


@kernel
def _step(terms: Terms, weights: Pointer, steady: Pointer, u: Pointer, scratch: Pointer, count: int) -> None:
    """Take `exponential.step` from u, with N(u) in slot 8. The new u, N and error go to slots 9, 10 and 11."""
    room = PAIR * count
    (n1, new, n5, miss), (stage, d2, d3, n4) = _four_slots(scratch, 8, room), _four_slots(scratch, 12, room)
    work, last = ahead(scratch, _SPECTRA * room), ahead(scratch, 7 * room)
    combine(stage, u, scratch, u, count, 0.0)
    combine(stage, stage, ahead(scratch, room), n1, count, 1.0)
    explicit_part(terms, weights, steady, stage, d2, count, work)
    _add(d2, d2, n1, -1.0, count)
    combine(stage, stage, ahead(scratch, 2 * room), d2, count, 1.0)
    explicit_part(terms, weights, steady, stage, d3, count, work)
    _add(d3, d3, n1, -1.0, count)
    combine(new, u, ahead(scratch, 3 * room), u, count, 0.0)
    combine(new, new, ahead(scratch, 4 * room), n1, count, 1.0)
    combine(stage, new, ahead(scratch, 5 * room), d3, count, 1.0)
    explicit_part(terms, weights, steady, stage, n4, count, work)
    _add(d2, d2, d3, 1.0, count)
    _add(d3, n4, n1, -1.0, count)
    combine(new, new, ahead(scratch, 6 * room), d2, count, 1.0)
    combine(new, new, last, d3, count, 1.0)
    make_real(terms, new, count)
    explicit_part(terms, weights, steady, new, n5, count, work)
    _add(n4, n4, n5, -1.0, count)
    combine(miss, miss, last, n4, count, 0.0)


@kernel
def _measure(u: Pointer, before: Pointer, other: Pointer, terms: Terms, limits: _Limits, out: Pointer) -> None:
    """Write for each lane the norm of `other` over the tolerance, and then the largest ratio of u to its bound.

    If u has come from another state `before`, the tolerance also follows the change.
    """
    sums, modes = ahead(out, PAIR), terms.modes
    put(out, 0, zeros(LANES), zeros(LANES))
    size = miss = change = zeros(LANES)
    for field in range(len(limits.atol)):
        own = theirs = moved = zeros(LANES)
        for i in range(field * modes * PAIR, (field + 1) * modes * PAIR, LANES):
            own += load(u, i, LANES) * load(u, i, LANES)
            theirs += load(other, i, LANES) * load(other, i, LANES)
            difference = load(u, i, LANES) - load(before, i, LANES)
            moved += difference * difference
        if terms.along_x:  # the lanes are one member's
            own, theirs, moved = zeros(LANES) + total(own), zeros(LANES) + total(theirs), zeros(LANES) + total(moved)
        weight = limits.atol[field] ** -2.0
        size, miss, change = size + own * weight, miss + theirs * weight, change + moved * weight
        store(sums, 0, own)
        for lane in range(LANES):
            out[LANES + lane] = max(out[LANES + lane], math.sqrt(sums[lane]) / limits.bound[field])
    put(sums, 0, size, miss)
    store(sums, PAIR, change)
    for lane in range(LANES):
        whole, changed = math.sqrt(sums[lane]), math.sqrt(sums[PAIR + lane])
        tolerance = 1 + limits.rtol * whole
        if changed > 0:
            tolerance = min(tolerance, math.sqrt(limits.rtol) * changed + ROUNDING * whole)
        out[lane] = math.sqrt(sums[LANES + lane]) / tolerance + 0 * sums[lane]


@kernel
def _emit(u: Pointer, lane: int, together: int, t: float, outputs: np.ndarray, y: np.ndarray, output: int) -> int:
    """Write the outputs at the time t. Returns the next one."""
    while output < len(outputs) and outputs[output] == t:
        for i in range(y.shape[1]):
            y[output, i] = u[lane + i * together]
        output += 1
    return output


def _run(
    first: int,
    stop: int,
    together: int,
    terms: Terms,
    limits: _Limits,
    spectra: np.ndarray,
    weights: np.ndarray,
    outputs: np.ndarray,
    y: np.ndarray,
    ends: np.ndarray,
    scratch: np.ndarray,
    lanes: np.ndarray,
) -> None:
    """`spectra` is (group, 3, count, 2, lane): the start, L and the steady part. `ends` gets status, time and steps."""
    count, room = spectra.shape[2], PAIR * spectra.shape[2]
    factors, h, measures = address(scratch), address(lanes), ahead(address(lanes), 6 * LANES)
    n1, new, n5, miss = _four_slots(factors, 8, room)
    wanted, left, output, attempts, initial_size = lanes[1], lanes[2], lanes[3], lanes[4], lanes[5]
    for group in range(first, stop):
        u, own = ahead(address(spectra), 3 * group * room), ahead(address(weights), group * weights[0].size)
        linear, steady, members = ahead(u, room), ahead(u, 2 * room), min(together, len(y) - group * together)
        explicit_part(terms, own, steady, u, n1, count, ahead(factors, _SPECTRA * room))
        _measure(u, u, n1, terms, limits, measures)
        for lane in range(members):
            m = group * together + lane
            h[lane], attempts[lane], initial_size[lane] = 0.0, 0, measures[LANES + lane]
            wanted[lane] = min(0.3 * limits.rtol**0.25 / (measures[lane] * limits.rtol + 1e-300), outputs[m, -1])
            output[lane] = _emit(u, lane, together, 0.0, outputs[m], y[m], 0)
            ends[m, 0] = RUNNING if output[lane] < y.shape[1] else SUCCESS
            ends[m, 0] = ends[m, 0] if measures[lane] < math.inf else DIVERGED
        while True:
            running = stale = False
            for lane in range(members):
                m = group * together + lane
                if ends[m, 0] == RUNNING:
                    span = outputs[m, int(output[lane])] - ends[m, 1]
                    left[lane] = np.ceil(span / min(wanted[lane], limits.max_step) * (1 - 1e-9))
                    running = True
                    if abs(span / left[lane] - h[lane]) > 1e-11 * h[lane]:
                        stale = True
                        for i in range(lane, LANES, together):
                            h[i] = span / left[lane]
            if not running:
                break
            if stale:
                _tableau(linear, h, factors, count)
            _step(terms, own, steady, u, factors, count)
            _measure(new, u, miss, terms, limits, measures)
            for lane in range(members):
                m, error = group * together + lane, measures[lane]
                if ends[m, 0] != RUNNING:
                    continue
                factor = SAFETY * (error + 1e-12) ** -0.25
                factor = min(factor, MAX_FACTOR) if factor > MIN_FACTOR else MIN_FACTOR  # also for NaN
                attempts[lane] += 1
                if error <= 1:
                    wanted[lane] = h[lane] * factor if h[lane] * factor > WORTH * wanted[lane] else wanted[lane]
                    ends[m, 1] = outputs[m, int(output[lane])] if left[lane] == 1 else ends[m, 1] + h[lane]
                    ends[m, 2] += 1
                    ends[m, 3] = measures[LANES + lane]
                    for i in range(lane, room, together):
                        u[i], n1[i] = new[i], n5[i]
                    if ends[m, 3] > 1:
                        ends[m, 0] = DIVERGED
                    elif left[lane] == 1:
                        output[lane] = _emit(u, lane, together, ends[m, 1], outputs[m], y[m], int(output[lane]))
                        ends[m, 0] = RUNNING if output[lane] < y.shape[1] else SUCCESS
                else:
                    wanted[lane] = h[lane] * factor
                    if wanted[lane] < limits.min_step + 64 * EPSILON * outputs[m, -1]:
                        ends[m, 0] = DIVERGED if ends[m, 3] > GROWTH * initial_size[lane] else STALLED
                if ends[m, 0] == RUNNING and attempts[lane] >= limits.max_steps:
                    ends[m, 0] = OUT_OF_STEPS


_launch = Launcher(_run, "equation's solver", exponential.__file__, tableau.__file__)


def integrate_compiled(dynamics: Dynamics, u0: Tensor, t: Tensor, options: StepControl) -> Solution:
    layout, (members, fields) = LaneLayout(dynamics.operator.spectral), u0.shape[:2]
    steady = dynamics.operator.steady(dynamics.steady, dynamics.forcing)
    parts = (u0, dynamics.linear, torch.zeros_like(u0) if steady is None else steady)
    spectra = aligned((math.ceil(members / layout.together), 3, fields * layout.modes, 2, LANES))
    spectra[:] = layout.pack(torch.cat([part.expand_as(u0) for part in parts], 1)).reshape(spectra.shape)
    terms, weights = describe(dynamics, layout, members)
    outputs = to_numpy(t.expand(members, -1))
    y, ends = layout.blank(members, outputs.shape[1], fields), np.zeros((members, 4))
    tolerances = float(options.rtol[0]), plain(to_numpy(options.atol)), plain(to_numpy(options.bound))
    limits = _Limits(*tolerances, options.min_step, options.max_step, options.max_steps)
    room = PAIR * (_SPECTRA * fields * layout.modes + terms.room)
    shared = layout.together, terms, limits, spectra, weights, plain(outputs - outputs[:, :1]), y, ends
    _launch(len(spectra), lambda: (*shared, aligned((room,)), aligned((11, LANES))))
    status, elapsed, steps, _ = torch.from_numpy(ends).T
    failed_at = torch.where(status > 0, t.expand(members, -1)[:, 0] + elapsed, math.nan)
    return Solution(t, layout.unpack(y), status.long(), failed_at, steps.long())
