"""What the solvers return."""

from dataclasses import dataclass
from enum import IntEnum

from torch import Tensor

RUNNING = -1  # the status, inside a solver, of a member that has not ended


class Status(IntEnum):
    """How a member ended. `Status(code).message` says it in words.

    Example:
        print(sr.Status(int(model.predict(u0, t).status[0])).message)
    """

    SUCCESS = 0
    DIVERGED = 1
    STALLED = 2
    OUT_OF_STEPS = 3

    @property
    def message(self) -> str:
        """What happened, and a remedy."""
        return (
            "reached the last time",
            "diverged: the state grew without bound or is not finite; check the initial state, or raise a penalty",
            "stalled: its steps vanished, as at a singularity, or from a zero or flat start, which has no phase; "
            "change the start or the template, set delta, or lower min_step",
            "ran out of steps; raise max_steps or loosen rtol",
        )[self]


def left_to_radau(status: Tensor) -> Tensor:
    """For the method auto: the members that the explicit method gave up, though they had not diverged."""
    return status >= Status.STALLED


@dataclass(frozen=True)
class Solution:
    """A batch of trajectories.

    Attributes:
        t: the times asked for.
        y: (member, time, state), NaN after a member's failure.
        status: (member,) codes of `Status`; 0 is success.
        failed_at: (member,) the time of failure, NaN on success.
        steps: (member,) accepted steps.

    Example:
        solution = model.integrate(model.encode(u0), t)
        fields = model.decode(solution.y)
    """

    t: Tensor
    y: Tensor
    status: Tensor
    failed_at: Tensor
    steps: Tensor


@dataclass(frozen=True)
class Mesh:
    """The accepted steps, which gradients retrace. Each member's row is padded with steps of size 0."""

    start: Tensor  # (member, step): time since the member's first
    size: Tensor  # (member, step)
    stages: Tensor  # (member, step, stage, state)
