"""The records that the kernels pass around. Matrices are stored by columns, each padded to `width`."""

from typing import NamedTuple

import numpy as np

from ...kernels.simd import Pointer

SLOTS = 8  # members that the explicit method advances side by side


class Arrays(NamedTuple):
    """All the arrays of one batch, as Python hands them to a kernel."""

    weights: np.ndarray  # (model, term, monomial, width)
    weights32: np.ndarray  # the same in float32, or empty if the products are in float64
    transport: np.ndarray  # (shift, rank, width)
    delta: float
    table: tuple[np.ndarray, ...]  # see `monomials.MonomialTable`
    owner: np.ndarray  # (member,)
    theta: np.ndarray  # this and the next two: see `Inputs`
    knots: np.ndarray
    samples: np.ndarray
    tolerances: np.ndarray  # (3, state): rtol, atol, bound
    effort: tuple[float, float, int]
    times: np.ndarray  # this and the rest: see `Outputs`
    y: np.ndarray
    mesh: np.ndarray
    report: np.ndarray


class Polynomial(NamedTuple):
    """A polynomial system; see `integrate/polynomial.py` for the equations."""

    rank: int
    shifts: int
    width: int
    monomials: int
    lower: int  # how many monomials lie below the top degree
    terms: int  # 1 if constant parameters are folded into the weights
    points: int  # the most at which it is evaluated at once
    stride: int  # that number, padded to a short vector
    delta: float
    in_float32: bool  # whether the monomials and their product with the weights are
    weights: Pointer  # (term, monomial, width)
    weights32: Pointer  # the same in float32
    transport: Pointer  # (shift, rank, width)
    last: Pointer  # this and the next two: see `monomials.MonomialTable`
    raised: Pointer
    power: Pointer
    tile: Pointer  # scratch (point, 24)
    theta: Pointer  # (term, stride): the parameter terms at each point, which the caller sets
    amplitudes: Pointer  # scratch (rank, stride)
    amplitudes32: Pointer  # the same in float32
    moved: Pointer  # scratch (shift, point, width): the transport terms
    features: Pointer  # scratch (term, monomial, stride)
    features32: Pointer  # the same in float32
    normal: Pointer  # scratch (shift, shift + 1): the equations for the speeds


class Inputs(NamedTuple):
    """Every member's parameter terms."""

    theta: Pointer  # (member, term), or a signal's cubics as (member, sample - 1, 4, term)
    theta_stride: int
    knots: Pointer  # (member, sample)
    knot_stride: int
    samples: Pointer  # (member,): 0 for constants


class Outputs(NamedTuple):
    times: Pointer  # (member, output), from 0
    outputs: int
    y: Pointer  # (member, output, state), holding the initial states
    mesh: Pointer  # (member, capacity, 2 + stage x state): each step's start, size and stages
    capacity: int
    report: Pointer  # (member, 3): status, time reached, steps


class RadauState(NamedTuple):
    """Radau's state, for one member."""

    rank: int
    size: int
    width: int
    y: Pointer  # (width,)
    f: Pointer  # (width,)
    weight: Pointer  # (width,): 1 / tolerance, and 0 on the padding
    z: Pointer  # (3, width)
    cubic: Pointer  # (3, width): of the last accepted step
    stages: Pointer  # (3, width)
    slopes: Pointer  # (3, width)
    residual: Pointer  # (3, width)
    change: Pointer  # (3, width)
    real: Pointer  # (width, width), zero past `size`: the Jacobian, then the inverse of the real matrix
    pair_re: Pointer  # likewise: the inverse of the complex matrix
    pair_im: Pointer
    row: Pointer  # scratch (3, width)
    pivots: Pointer  # (2, width)
    unit: Pointer  # a 1 with `width` zeros on each side


class Slots(NamedTuple):
    """The explicit method's state. What has no shape here is one number per slot."""

    y: Pointer  # (slot, width)
    stage: Pointer  # (slot, width)
    slopes: Pointer  # (stage, slot, width)
    weight: Pointer  # scratch (width,), 0 on the padding
    row: Pointer  # scratch (width,)
    norms: Pointer  # scratch (stage,)
    t: Pointer
    h: Pointer
    last_error: Pointer
    initial_size: Pointer
    member: Pointer  # this and the rest are integers
    steps: Pointer
    attempts: Pointer
    written: Pointer
    rejected: Pointer
    stiff: Pointer


class Limits(NamedTuple):
    """A `StepControl`, as the kernels read it."""

    size: int
    rtol: Pointer
    atol: Pointer
    bound: Pointer
    min_step: float
    max_step: float
    max_steps: int
