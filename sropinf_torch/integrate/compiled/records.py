"""The records that the kernels pass around. Matrices are stored by columns, each padded to `width`."""

from typing import NamedTuple

from .simd import Pointer

POINTS = 4  # features are stored for the three stages side by side, padded to a short vector


class Model(NamedTuple):
    """One member's polynomial system; see `integrate/polynomial.py` for the equations."""

    rank: int
    shifts: int
    width: int
    monomials: int
    lower: int  # how many monomials lie below the top degree
    terms: int  # 1 when the parameters are constant: they are then folded into the weights
    samples: int  # of the input signal, or 0
    delta: float
    weights: Pointer  # (term, monomial, width)
    transport: Pointer  # (shift, rank, width)
    last: Pointer  # this and the next two: see `monomials.Table`
    raised: Pointer
    power: Pointer
    knots: Pointer  # (sample,)
    cubics: Pointer  # (sample - 1, 4, term)
    amplitudes: Pointer  # scratch (rank, POINTS)
    features: Pointer  # scratch (term, monomial, POINTS)
    moved: Pointer  # scratch (shift, 3, width): the transport terms at each stage
    normal: Pointer  # scratch (shift, shift + 1): the equations for the speeds


class Work(NamedTuple):
    """One member's solver state."""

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


class Limits(NamedTuple):
    """See `integrate/options.py`."""

    rtol: Pointer
    atol: Pointer
    bound: Pointer
    min_step: float
    max_step: float
    max_steps: int
