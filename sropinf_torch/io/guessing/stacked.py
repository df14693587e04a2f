"""Several fields that lie end to end along one axis of a matrix, as model-reduction codes store them."""

import numpy as np

from ...errors import warn
from ..contents import Variable
from ..formats.joining import part_of
from ..messages import FilePath, printable
from ..read_options import ReadOptions, option
from .seam import FEWEST_POINTS

_MOST_FIELDS = 12
_NEIGHBOURS = 3  # steps on each side, with which a step is compared
_JUMP = 10  # times those; a shock that its solver resolves spreads over a few cells, and stays below this


def stacked_names(field: Variable, options: ReadOptions) -> list[str]:
    stacked = options.stacked or 1
    return [f"{field.leaf}{i}" for i in range(stacked)] if isinstance(stacked, int) else list(stacked)


def split(variable: Variable, axis: int, names: list[str]) -> list[Variable]:
    """Cut a variable along an axis into equal parts with these names."""
    size = variable.shape[axis] // len(names)
    return [
        part_of(variable, {axis: range(i * size, (i + 1) * size)}, variable.renamed(name))
        for i, name in enumerate(names)
    ]


def count_stacked(u: np.ndarray) -> int:
    """Count the equal parts of u (point, snapshot) between which it jumps in most snapshots. One field gives 1."""
    steps = np.abs(np.diff(np.nan_to_num(u * 1.0), axis=0))

    def jumps(at: int) -> bool:
        around = np.delete(steps[at - _NEIGHBOURS : at + _NEIGHBOURS + 1], _NEIGHBOURS, 0)
        return bool(np.mean(steps[at] > _JUMP * around.max(0)) > 0.5)

    sizes = (len(u) // count for count in range(_MOST_FIELDS, 1, -1) if len(u) % count == 0)
    found = (n for n in sizes if n >= FEWEST_POINTS and all(map(jumps, range(n - 1, len(u) - 1, n))))
    return len(u) // next(found, len(u))


def suggestion(u: np.ndarray) -> str:
    """Return the advice for u (point, snapshot) if it looks stacked, or else ""."""
    if (count := count_stacked(u)) == 1:
        return ""
    return (
        f"the field jumps after every {len(u) // count} of its {len(u)} points, as if {count} fields were stacked; "
        f"if so, set {option('stacked')} to {count} or to their names"
    )


def warn_if_stacked(path: FilePath, u: np.ndarray, options: ReadOptions) -> None:
    """Warn if u (snapshot, field, *space) is one field on a line that looks like several."""
    if options.stacked is None and u.ndim == 3 and u.shape[1] == 1 and (advice := suggestion(u[:, 0].T)):
        warn("stacked_fields", printable(f"{path}: {advice}, and otherwise to 1."))
