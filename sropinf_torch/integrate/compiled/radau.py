"""Radau IIA for one member: the algorithm of `integrate/radau.py`, compiled."""

import math

from ...kernels.simd import LANES, Pointer, address, ahead, inlined, kernel, load, store, total, zeros
from ..tableau import (
    A_INVERSE,
    DENSE,
    ERROR,
    JOIN,
    KEEP_HIGH,
    KEEP_LOW,
    MAX_FACTOR,
    MAX_NEWTON,
    MIN_FACTOR,
    NEWTON_TOLERANCE,
    NODES,
    SAFETY,
    SLOW_NEWTON,
    SPLIT,
)
from .control import DIVERGED, OUT_OF_STEPS, SUCCESS, escapes, first_step, largest, stall_status, stalls
from .linear import factorise, solve_real, solve_systems
from .model import evaluator, jacobian, set_inputs
from .records import Inputs, Limits, Outputs, Polynomial, RadauState

STRIDE = 4  # the three stages, padded to a short vector
_evaluate = evaluator(3, STRIDE)
_SPLIT_A_INVERSE = SPLIT @ A_INVERSE


@kernel
def _mix(matrix: Pointer, rows: Pointer, width: int, out: Pointer) -> None:
    """out = matrix @ rows, for a 3 x 3 matrix. `out` may be `rows`."""
    for i in range(0, width, LANES):
        x, y, z = load(rows, i, LANES), load(rows, width + i, LANES), load(rows, 2 * width + i, LANES)
        for s in range(3):
            store(out, s * width + i, x * matrix[3 * s] + y * matrix[3 * s + 1] + z * matrix[3 * s + 2])


@kernel
def _predict(w: RadauState, ratio: float) -> None:
    """Start the stage increments from the last step's cubic; `ratio` is this step's size over its."""
    for stage in range(3):
        s = 1.0 + NODES[stage] * ratio
        w.row[3 * stage], w.row[3 * stage + 1], w.row[3 * stage + 2] = s - 1.0, s * s - 1.0, s * s * s - 1.0
    _mix(w.row, w.cubic, w.width, w.z)


@kernel
def _evaluate_stages(m: Polynomial, w: RadauState) -> None:
    for stage in range(0, 3 * w.width, w.width):
        for i in range(0, w.width, LANES):
            store(w.stages, stage + i, load(w.y, i, LANES) + load(w.z, stage + i, LANES))
    _evaluate(m, w.stages, m.theta, w.slopes)


@kernel
def _correct(w: RadauState, h: float) -> float:
    """One Newton correction of the stage increments. Returns its size, in tolerances."""
    _mix(address(SPLIT), w.slopes, w.width, w.residual)
    _mix(address(_SPLIT_A_INVERSE), w.z, w.width, w.change)
    for i in range(0, 3 * w.width, LANES):
        store(w.residual, i, load(w.residual, i, LANES) - load(w.change, i, LANES) * (1.0 / h))
    solve_systems(w)
    _mix(address(JOIN), w.change, w.width, w.change)
    squares = zeros(LANES)
    for stage in range(0, 3 * w.width, w.width):
        for i in range(0, w.width, LANES):
            change = load(w.change, stage + i, LANES)
            store(w.z, stage + i, load(w.z, stage + i, LANES) + change)
            scaled = change * load(w.weight, i, LANES)
            squares += scaled * scaled
    return math.sqrt(total(squares) / (3 * w.size))


@inlined
def _newton(m: Polynomial, w: RadauState, h: float, fresh: bool) -> tuple[bool, int, float]:
    """Solve for the stage increments. Returns (converged, iterations, rate of contraction)."""
    previous, rate = 0.0, 0.0
    for iteration in range(MAX_NEWTON):
        _evaluate_stages(m, w)
        if fresh and iteration == 0:
            # Taken mid-step, the Jacobian suits all three stages, and Newton converges faster.
            jacobian(m, w.slopes, w.real)
            factorise(w, h)
        size = _correct(w, h)
        if iteration:
            rate = size / previous
        if size < 0.1 * NEWTON_TOLERANCE:
            return True, iteration + 1, rate
        if not (size < math.inf and rate < 1.0):
            break
        if iteration:
            left = rate / (1.0 - rate) * size
            if left < NEWTON_TOLERANCE:
                return True, iteration + 1, rate
            for _ in range(MAX_NEWTON - 1 - iteration):
                left *= rate
            if left >= NEWTON_TOLERANCE:
                break
        previous = size
    return False, MAX_NEWTON, rate


@kernel
def _error(w: RadauState, limits: Limits, h: float) -> float:
    """The estimated error of the step, in tolerances."""
    for i in range(w.size):
        mixed = ERROR[0] * w.z[i] + ERROR[1] * w.z[w.width + i] + ERROR[2] * w.z[2 * w.width + i]
        w.residual[i] = w.f[i] + mixed * (1.0 / h)
    solve_real(w)
    squares = 0.0
    for i in range(w.size):
        before, after = abs(w.y[i]), abs(w.y[i] + w.z[2 * w.width + i])
        scaled = w.change[i] / (limits.atol[i] + limits.rtol[i] * (before if before > after else after))
        squares += scaled * scaled
    return math.sqrt(squares / w.size)


@kernel
def _step_factor(error: float, iterations: int, ratio: float, last_error: float, rejected: bool) -> float:
    """Return the next step over this one. `last_error` is 0 where there is no trend to follow."""
    if not error < math.inf:
        return MIN_FACTOR
    error = error if error > 1e-10 else 1e-10
    factor = SAFETY * (2 * MAX_NEWTON + 1) / (2 * MAX_NEWTON + iterations) / math.sqrt(math.sqrt(error))
    trend = ratio * math.sqrt(math.sqrt(last_error / error))  # Gustafsson's prediction
    if 0.0 < trend < 1.0:
        factor *= trend
    most = 1.0 if rejected else MAX_FACTOR
    return MIN_FACTOR if factor < MIN_FACTOR else (most if factor > most else factor)


@kernel
def _sample_inputs(m: Polynomial, inputs: Inputs, member: int, t: float, h: float) -> None:
    for stage in range(3):
        m.theta[stage] = 1.0
        if m.terms > 1:
            set_inputs(m, inputs, member, t + NODES[stage] * h, stage)


@inlined
def _start(m: Polynomial, w: RadauState, limits: Limits) -> None:
    """Set the slope and the tolerances."""
    _evaluate_stages(m, w)
    for i in range(w.size):
        w.f[i], w.weight[i] = w.slopes[i], 1.0 / (limits.atol[i] + limits.rtol[i] * abs(w.y[i]))


@kernel
def _interpolate(w: RadauState, s: float, out: Pointer) -> None:
    for i in range(w.size):
        out[i] = w.y[i] + s * (w.cubic[i] + s * (w.cubic[w.width + i] + s * w.cubic[2 * w.width + i]))


@kernel
def _record(w: RadauState, t: float, h: float, out: Pointer) -> None:
    out[0], out[1] = t, h
    for stage in range(3):
        for i in range(w.size):
            out[2 + stage * w.size + i] = w.y[i] + w.z[stage * w.width + i]


@kernel
def _advance(w: RadauState, limits: Limits, h: float) -> None:
    """Move to the end of the step. Its slope is the cubic's there, which saves an evaluation."""
    for i in range(w.size):
        w.y[i] += w.z[2 * w.width + i]
        w.f[i] = (w.cubic[i] + 2.0 * w.cubic[w.width + i] + 3.0 * w.cubic[2 * w.width + i]) * (1.0 / h)
        w.weight[i] = 1.0 / (limits.atol[i] + limits.rtol[i] * abs(w.y[i]))


@inlined
def integrate_member(
    m: Polynomial, inputs: Inputs, w: RadauState, limits: Limits, r: Outputs, member: int
) -> tuple[int, float, int]:
    """Integrate one member, with `w` cleared. Returns (status, time reached, accepted steps)."""
    count, times, out = r.outputs, ahead(r.times, member * r.outputs), ahead(r.y, member * r.outputs * w.size)
    t, end, steps, written = 0.0, times[count - 1], 0, 0
    for i in range(w.size):
        w.y[i] = out[i]
    while written < count and times[written] == 0.0:
        written += 1  # the caller has put the initial state there
    _sample_inputs(m, inputs, member, t, 0.0)
    _start(m, w, limits)
    proposed, initial_size = first_step(w.y, w.f, limits, end), largest(w.y, limits)
    if not proposed >= 0.0 or end == 0.0:
        return (SUCCESS if proposed >= 0.0 else DIVERGED), t, steps
    last_h, last_error, factored_h, rejected = end, 0.0, 0.0, False
    for _ in range(limits.max_steps):
        final = t + proposed * (1 + 1e-8) >= end
        h = end - t if final else proposed
        fresh, accept = h != factored_h, False
        _sample_inputs(m, inputs, member, t, h)
        _predict(w, h / last_h)
        converged, iterations, rate = _newton(m, w, h, fresh)
        factor = 0.5 if fresh else 1.0  # if Newton failed: renew an old Jacobian before giving up the step size
        if converged:
            error = _error(w, limits, h)
            accept = error <= 1.0  # False for NaN
            factor = _step_factor(error, iterations, h / last_h, last_error * accept, rejected)
            if accept:
                for i in range(w.size):
                    w.row[i] = w.y[i] + w.z[2 * w.width + i]
                if escapes(w.row, limits):
                    return DIVERGED, t, steps
                _mix(address(DENSE), w.z, w.width, w.cubic)
                while written < count and (final or times[written] <= t + h):
                    _interpolate(w, (times[written] - t) / h, ahead(out, written * w.size))
                    written += 1
                if steps < r.capacity:
                    _record(w, t, h, ahead(r.mesh, (member * r.capacity + steps) * (2 + 3 * w.size)))
                _advance(w, limits, h)
                t, steps, last_h, last_error = t + h, steps + 1, h, (error if error > 1e-2 else 1e-2)
                if final:
                    return SUCCESS, end, steps
        keep = accept and rate < SLOW_NEWTON and KEEP_LOW < factor < KEEP_HIGH
        proposed = h if keep else (h * factor if h * factor < limits.max_step else limits.max_step)
        factored_h, rejected = h * keep, not accept
        if stalls(limits, proposed, h, t, end):
            return stall_status(w.y, limits, initial_size), t, steps
    return OUT_OF_STEPS, t, steps
