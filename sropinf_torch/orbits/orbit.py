"""What `find_orbits` returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Orbit:
    """A solution of a model that is steady or periodic, once its motion is removed.

    Times and lengths are in the data's units, and a phase is in radians.

    Attributes:
        kind: "equilibrium", "travelling wave", "rotating wave" (only its phase turns), "periodic orbit" or
            "relative periodic orbit".
        u: (time, [field,] *space), one period with both its ends, or a short stretch of a steady solution.
        t: (time,), from 0.
        period: the least time after which the field repeats up to a shift, or None if it is steady in its frame.
        symmetries: what each entry of `shift` and `speed` is: "x", "y", "z" or "phase".
        shift: (symmetry,), with u(x, period) = u(x - shift, 0), within half the domain. It is 0 without a period.
        speed: (symmetry,), the mean rate of the shift, whole turns of the domain included. That of the phase is the
            angular frequency, as in exp(i speed t).
        exponents: (count,), complex and by falling real part: the eigenvalues in the moving frame, or the Floquet
            exponents log(multiplier) / period. Those that decay too fast to be resolved are left out.
        neutral: what accounts for each zero exponent that was set apart: "time", a symmetry or a conserved "mean".
        stability: "stable", "unstable", "marginal", or "unknown" if the leading exponents did not converge.
        residual: the gap that the solution leaves, relative to the RMS of the fields about their means.
        distance: the least difference from any snapshot after a shift, on the same scale. None without data.

    Example:
        for orbit in sr.find_orbits(model, data):
            forecast = model.predict(orbit.u[0], orbit.t)  # follows orbit.u
    """

    kind: str
    u: Tensor = field(repr=False)
    t: Tensor = field(repr=False)
    period: float | None
    symmetries: tuple[str, ...]
    shift: Tensor
    speed: Tensor
    exponents: Tensor = field(repr=False)
    neutral: tuple[str, ...] = field(repr=False)
    stability: str
    residual: float
    distance: float | None


class Orbits(list[Orbit]):
    """A list of distinct solutions, the nearest to the data first, with what the search spent on them.

    Attributes:
        tried: the guesses that were tried.
        converged: how many of those led to a solution, new or not.

    Example:
        print(f"{len(orbits)} solutions from {orbits.tried} guesses")
    """

    def __init__(self, orbits: Iterable[Orbit] = (), tried: int = 0, converged: int = 0) -> None:
        super().__init__(orbits)
        self.tried, self.converged = tried, converged
