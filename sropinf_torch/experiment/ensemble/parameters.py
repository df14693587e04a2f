"""Where each of a model's parameters comes from: a range, a table in time, numbers, or the states' file."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...integrate.signal import Signal
from ...io.messages import listing
from ...io.states import EnsembleFile
from ...space.clock import Clock
from ...tensors import as_tensor
from .columns import Columns, read_signal
from .requests import Request


def gives_numbers(request: Request) -> bool:
    given = request.data.parameters
    return given is not None and len(given) > 0 and not isinstance(given[0], str)


class ParameterPlan:
    """--vary and --signal settle the parameters that they name. --parameters or the files give the rest.

    Attributes:
        rows: (row, rest), the numbers of --parameters, if it has any.
    """

    def __init__(
        self,
        names: Sequence[str],
        request: Request,
        vary: Mapping[str, tuple[float, float]],
        seed: int,
        clock: Clock | None,
    ) -> None:
        self._names, self._request, self._vary, self._seed = list(names), request, vary, seed
        if not names and (vary or request.signal or request.data.parameters or request.data.inputs):
            raise InputError(f"{request.model} was trained without parameters or inputs; leave them out")
        self._samples: Tensor | None = None
        self._inputs: Columns = {}
        self._notes: list[str] = []
        if request.signal is not None:
            open_names = [name for name in names if name not in vary]
            t, self._inputs = read_signal(request.signal, open_names, request.data, clock, self._notes.append)
            self._samples = as_tensor(t, "t")
        if unknown := [name for name in vary if name not in names]:
            raise InputError(f"the model has no parameter {unknown[0]}; --vary one of {listing(names)}")
        self._rest = [name for name in names if name not in vary and name not in self._inputs]
        self.rows = self._numbers() if gives_numbers(request) else None

    def notes(self) -> list[str]:
        lines = [f"{name} is uniform from {low:g} to {high:g}" for name, (low, high) in self._vary.items()]
        return self._notes + lines + [f"{name} follows {self._request.signal}" for name in self._inputs]

    def longest_signal(self, files: Sequence[EnsembleFile]) -> int:
        """The most samples that a member's inputs have. The solver keeps a copy for each member."""
        if self._samples is not None:
            return len(self._samples)
        stored = [file.parameters.values for file in files if file.parameters is not None]
        return max((len(values) for members in stored for values in members if values.ndim == 2), default=0)

    def _numbers(self) -> Tensor:
        rows, count = as_tensor(self._request.data.parameters, "--parameters"), len(self._rest)
        if not count or self._request.data.inputs:
            other = "--inputs; give its signal as --signal, or" if count else "--vary and --signal;"
            raise InputError(f"numbers in --parameters clash with {other} leave them out")
        if rows.ndim == 1:
            rows = rows[:, None] if count == 1 else rows[None]
        if rows.shape[1] != count:
            raise InputError(
                f"--parameters has {rows.shape[1]} value(s) for a member; give {count}, for "
                f"{listing(self._rest)}, and for several members a list of such lists"
            )
        return rows

    def spread_rows(self, counts: Sequence[int]) -> None:
        """Give `rows` one entry per member, for files with these numbers of members."""
        if self.rows is None or len(self.rows) == sum(counts):
            return
        if len(self.rows) == 1:
            self.rows = self.rows.expand(sum(counts), -1)
        elif len(self.rows) == len(counts):
            self.rows = self.rows[np.repeat(range(len(counts)), counts).tolist()]
        else:
            raise InputError(
                f"--parameters has {len(self.rows)} entries; give one for all, or one for each of the "
                f"{len(counts)} file(s) or of the {sum(counts)} members"
            )

    def stored_columns(self, file: EnsembleFile, path: str) -> list[int]:
        """Which of the file's parameters to take: by name if they all have the model's, else in order."""
        if self.rows is not None or not self._rest:
            return []
        stored = [] if file.parameters is None else file.parameters.names
        for labels in (stored, self._names, self._rest):
            if len(labels) == len(stored) and set(self._rest) <= set(labels):
                return [labels.index(name) for name in self._rest]
        raise InputError(
            f"the model needs {listing(self._rest)}, but {path} gives {listing(stored) or 'none'}; give numbers "
            "or variables as --parameters, variables in time as --inputs, or a table in time as --signal"
        )

    def check_times(self, file: EnsembleFile, path: str, t: Tensor) -> None:
        """Refuse times (member or 1, time) at which an input is not known."""
        known, source = self._samples, self._request.signal
        columns, stored = self.stored_columns(file, path), file.parameters
        if columns and stored is not None and stored.values[0].ndim == 2:
            if known is None:
                known, source = file.t, path
            elif any((np.abs(np.diff(values[:, columns], axis=0)) > 0).any() for values in stored.values):
                raise InputError(f"both {path} and --signal give inputs in time; put them all in the table")
        if known is not None:
            first, last = known[..., 0], known[..., -1]
            slack = 1e-6 * (last - first)
            if bool(((t[:, 0] < first - slack) | (t[:, -1] > last + slack)).any()):
                raise InputError(
                    f"the inputs in {source} are known from t = {float(first.max()):g} to {float(last.min()):g}, "
                    f"but the forecast runs from {float(t.min()):g} to {float(t.max()):g}; shorten it with "
                    "--until, or give a longer table as --signal"
                )

    def values(self, members: range, stored: Tensor | None, own: Tensor | None) -> Tensor | Signal | None:
        """Return these members' parameters. `stored` holds those from their file, which has the times `own`."""
        if not self._names:
            return None
        rest = stored if self.rows is None else self.rows[members.start : members.stop]
        if rest is not None and rest.ndim == 3 and self._samples is not None:
            rest = rest[:, 0]  # `check_times` has found them constant
        columns = {name: self._draw(name, members) for name in self._vary}
        columns |= {name: as_tensor(values, name)[None] for name, values in self._inputs.items()}
        if rest is not None:
            columns |= {name: rest[..., i].reshape(len(rest), -1) for i, name in enumerate(self._rest)}
        values = torch.stack(torch.broadcast_tensors(*(columns[name] for name in self._names)), -1)
        values = values.expand(len(members), -1, -1)
        if values.shape[1] == 1:
            return values[:, 0]
        # A table may be a few corners of a ramp or a step, around which cubics would overshoot.
        return Signal(own, values) if self._samples is None else Signal(self._samples, values, smooth=False)

    def _draw(self, name: str, members: range) -> Tensor:
        """(member, 1). Each parameter has a stream of its own, apart from that of the perturbation."""
        stream = self._names.index(name) + 1
        draws = [np.random.default_rng((self._seed + i, stream)).uniform(*self._vary[name]) for i in members]
        return as_tensor(draws, name)[:, None]
