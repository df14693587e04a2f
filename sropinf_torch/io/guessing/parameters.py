"""The parameters and input signals of each trajectory."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ...errors import InputError
from ..contents import Variable
from ..messages import listing, naming
from ..read_options import option
from ..source import Source


@dataclass(frozen=True)
class Parameters:
    values: list[np.ndarray]  # per trajectory: (p,), or (time, p) if any of them is an input
    names: list[str]

    def at(self, member: int, snapshots: np.ndarray) -> np.ndarray:
        """Return one trajectory's parameters, with any inputs taken at these snapshots of the file."""
        values = self.values[member]
        return values[snapshots] if values.ndim == 2 else values

    def note(self) -> str:
        if self.values[0].ndim == 2:
            return f"parameters and inputs in time: {listing(self.names)}"
        rows = dict.fromkeys("(" + ", ".join(f"{value:g}" for value in row) + ")" for row in self.values)
        return f"parameters ({listing(self.names)}) = {listing(rows)}"


def find_parameters(files: Sequence[Sequence[Source]]) -> Parameters | None:
    """Find the parameters, then the inputs, of all the trajectories in these files."""
    numbers, start, parts = _given_numbers(files), 0, []
    for source in (source for sources in files for source in sources):
        with naming(source.path):
            columns = {} if numbers is None else _labelled("p", numbers[start : start + len(source), None])
            parts.append(columns | _stored(source))
        start += len(source)
    if not all(parts):
        return None
    if len({len(part) for part in parts}) > 1:
        raise InputError(f"the files differ in their number of parameters; set {option('parameters')}")
    in_time = any(column.shape[1] > 1 for part in parts for column in part.values())
    values: list[np.ndarray] = []
    for source, part in zip((source for sources in files for source in sources), parts, strict=True):
        shape = (len(source), source.size("t") if in_time else 1)
        block = np.stack([np.broadcast_to(column, shape) for column in part.values()], -1)
        values.extend(block if in_time else block[:, 0])
    return Parameters(values, list(parts[0]))


def _given_numbers(files: Sequence[Sequence[Source]]) -> np.ndarray | None:
    """Return the parameters as (trajectory, p), if the option holds numbers and not names."""
    given = files[0][0].options.parameters
    if not given or isinstance(given[0], str):
        return None
    counts = [sum(map(len, sources)) for sources in files]
    rows = np.array(given, float).reshape(len(given), -1)
    if len(rows) == sum(counts):
        return rows
    if len(rows) == len(files):
        return rows.repeat(counts, 0)
    if len(files) == 1 and not isinstance(given[0], tuple):
        return rows.T.repeat(counts, 0)
    raise InputError(
        f"{option('parameters')} has {len(rows)} entries; give one for each of the {len(files)} file(s) "
        f"or of the {sum(counts)} trajectories"
    )


def _stored(source: Source) -> dict[str, np.ndarray]:
    """Read the parameters and inputs that the file holds, each as (trajectory or 1, time or 1)."""
    options, contents, home = source.options, source.contents, source.fields[0]
    columns: dict[str, np.ndarray] = {}
    if options.parameters is None and options.inputs is None and contents.is_forecast:
        for variable in contents.near(home, ["parameters"])[:1]:
            in_time = variable.size > len(source) * variable.shape[-1]
            columns |= _labelled("p", _arranged(variable, source, "inputs" if in_time else "parameters"))
    for key in ("parameters", "inputs"):
        for name in getattr(options, key) or ():
            if isinstance(name, str):
                variable = contents.named(name, key, home)[0]
                columns |= _labelled(name, _arranged(variable, source, key))
    return columns


def _labelled(stem: str, values: np.ndarray) -> dict[str, np.ndarray]:
    count = values.shape[-1]
    return {f"{stem}{i if count > 1 else ''}": values[..., i] for i in range(count)}


def _arranged(variable: Variable, source: Source, key: str) -> np.ndarray:
    """Arrange a variable as (trajectory or 1, time or 1, p), telling its axes apart by their sizes."""
    values = variable.read_real().squeeze()
    members, times = len(source), source.size("t") if key == "inputs" else 1
    if values.ndim == 0:
        return _finite(values.reshape(1, 1, 1), variable, source)
    if {dim for dim, size in zip(variable.dims, variable.shape, strict=False) if size > 1} & _space_dims(source):
        raise InputError(f"{variable} varies in space, but {option(key)} must be the same at every point")
    mirrored = source.axes.get("trajectory", -1) > source.axes.get("t", np.inf)
    values = values.T if mirrored else values
    for leading in ((members, times), (1, times)):
        wanted = tuple(size for size in leading if size > 1)
        for order in permutations(range(values.ndim)) if values.ndim <= len(wanted) + 1 else ():
            turned = values.transpose(order)
            looks_like_input = key == "parameters" and turned.shape[len(wanted) :] == (source.size("t"),)
            if turned.shape[: len(wanted)] == wanted and not (looks_like_input and source.size("t") > 4):
                return _finite(turned.reshape(*leading, -1), variable, source)
    each = f"each of the {times} times" if key == "inputs" else f"each of the {members} trajectories"
    other = "parameters" if key == "inputs" else "inputs"
    raise InputError(
        f"{variable} does not have a value for {each}; correct {option(key)}, or name it in {option(other)}"
    )


def _space_dims(source: Source) -> set[str]:
    dims = source.fields[0].dims
    return {dims[source.axes[role]] for role in source.space if dims} - {""}


def _finite(values: np.ndarray, variable: Variable, source: Source) -> np.ndarray:
    bad = ~np.isfinite(values).all(-1)
    t = source.coordinates.get("t")
    if bad.any() and (t is None or np.isfinite(t.values).all()):  # padded times come with padded inputs
        member, time = np.argwhere(bad)[0]
        raise InputError(f"{variable.name} is NaN or infinite in trajectory {member}, snapshot {time}; fill it")
    return values
