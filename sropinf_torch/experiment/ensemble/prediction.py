"""The work of the predict command: one file of forecasts, and a picture."""

import glob
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...errors import InputError, Notice, collecting_warnings
from ...integrate.signal import Signal
from ...io.writing.forecast import CELL_BYTES, MAX_MAT_BYTES, MAX_TEXT_BYTES, Stream, check_output_path, write_forecast
from ...limits import MAX_VALUES, check_size
from ...loading import load_model
from ...model.base import Model
from ...model.skill import NEVER_VALIDATED, checked_level
from ...numerals import percent
from ...tensors import to_numpy
from ..forecasts import Forecast
from ..run.team import own_device
from ..show.screen import Screen, Update
from .members import Members
from .outcomes import Outcomes, ensemble_warnings
from .requests import BAND, Predict
from .timeline import unpadded

_MOST_PANELS = 4


def predict(request: Predict) -> None:
    screen = Screen()
    _check_targets(request)
    model = load_model(request.model, own_device(request.device))
    model.solver_settings(calibrated=False, **request.solver.given())  # This refuses an option before any writing.
    level, members = _band_level(model, request), Members(model, request)
    _check_room(model, members, request.out)
    for note in members.notes:
        screen.say(note)
    layout = model.layout
    with screen.progress("Forecasting") as update, collecting_warnings(silent=True) as collected:
        run = _Run(model, members, request, level, update, collected)
        u = Stream((*run.times.shape, *layout.shape), layout.is_complex, run.blocks())
        write_forecast(
            request.out,
            u=u,
            grid=model.layout.grid,
            field_names=layout.names,
            clock=layout.clock,
            symmetries=model.symmetries,
            **run.arrays,
        )
    outcomes = Outcomes.joined(run.outcomes)
    unit = "" if layout.clock is None else f" {layout.clock}"
    screen.say(
        f"Wrote {request.out}: {len(members)} member(s), of which {outcomes.failed} failed, at "
        f"{run.times.shape[1]} times from {np.nanmin(run.times):g} to {np.nanmax(run.times):g}{unit}."
    )
    if level is not None:
        meaning = f"Its error_band is the half-width that held {percent(level)} of the errors in validation."
        screen.say(f"{meaning} {run.beyond}".strip())
    if request.picture is not None:
        _draw(model, run, outcomes, Path(request.picture))
        screen.say(f"Wrote {request.picture}.")
    screen.warnings(ensemble_warnings(model, outcomes, run.notices))


class _Run:
    """All members' forecasts, on the host. NaN pads a shorter member, as in `Snapshots`.

    Attributes:
        times: (member, time).
        arrays: what the file holds beside the fields. It is complete once `blocks` has ended.
        beyond: the words for a band that goes on past the validated leads, if one does.
        panels: the fields at the times `shown`, for the first few members that share the times of the first.
    """

    def __init__(
        self,
        model: Model,
        members: Members,
        request: Predict,
        level: float | None,
        update: Update,
        collected: list[Notice],
    ) -> None:
        self._model, self._members, self._solver, self._update = model, members, request.solver, update
        is_long = members.most_times * math.prod(model.layout.channel_shape) > MAX_VALUES
        self._chunks = [range(i, i + 1) for i in range(len(members))] if is_long else members.chunks()
        self.times, parameters = _schedule(members, self._chunks)
        self.arrays: dict[str, Any] = {
            "t": self.times[0] if (self.times == self.times[0]).all() else self.times,
            "parameters": parameters,
            "shift": np.full((*self.times.shape, model.shifts), math.nan),
            "status": np.zeros(len(members), np.int32),
            "failed_at": np.zeros(len(members)),
        }
        self.level, self.beyond = level, ""
        if level is not None:
            band = np.full((*self.times.shape, *model.layout.shape[: model.layout.has_field_axis]), math.nan)
            self.arrays |= {"band": band, "band_level": level}
        self.outcomes: list[Outcomes] = []
        self._collected = collected
        self.notices: list[Notice] = []
        self.panels: dict[int, list[np.ndarray]] = {}
        self.shown = np.arange(0)
        if request.picture is not None:
            from ..show.figures import instants  # Matplotlib is slow to import

            count = int(np.isfinite(self.times[0]).sum())
            alike = np.flatnonzero((self.times[:, :count] == self.times[0, :count]).all(1))[:_MOST_PANELS]
            self.panels, self.shown = {int(member): [] for member in alike}, np.array(instants(count, model.layout))

    def blocks(self) -> Iterator[np.ndarray]:
        for rows in self._chunks:
            yield from self._blocks_of(rows)
            # Taking them away lets the next chunk repeat a warning, so that its members are counted too.
            self.notices += self._collected
            self._collected.clear()

    def _blocks_of(self, rows: range) -> Iterator[np.ndarray]:
        chunk, own, count = self._members.read(rows), slice(rows.start, rows.stop), self.times.shape[1]
        forecast = Forecast(self._model, chunk.u0, chunk.t, chunk.parameters, self._solver.given())
        padding = np.isnan(self.times[own])
        for times, u in _padded(forecast, count, self._model.layout.shape):
            u[padding[:, times]] = math.nan
            for member in self.panels.keys() & rows:
                shown = self.shown[(times.start <= self.shown) & (self.shown < times.stop)]
                self.panels[member].append(u[member - rows.start, shown - times.start])
            yield u
            self._update((rows.start + len(rows) * times.stop / count) / len(self.times))
        self.outcomes.append(outcomes := Outcomes.of(forecast, chunk))
        self.arrays["status"][own], self.arrays["failed_at"][own] = outcomes.status, outcomes.failed_at
        self.arrays["shift"][own, : chunk.t.shape[1]] = to_numpy(forecast.shift)
        self.arrays["shift"][own][padding] = math.nan
        if self.level is not None and (skill := forecast.skill) is not None:
            leads, band = to_numpy(forecast.leads), self.arrays["band"][own]
            band[:, : leads.shape[1]] = skill.half_widths(self.level, leads).reshape(*leads.shape, *band.shape[2:])
            band[padding | (self.times[own] > outcomes.failed_at[:, None])] = math.nan
            self.beyond = skill.limit_in_words if skill.is_beyond(leads).any() else self.beyond


def _band_level(model: Model, request: Predict) -> float | None:
    """A band that was asked for is refused if the model cannot give it. The default one is only left out."""
    if request.band and "skill" not in model.report:
        raise InputError(NEVER_VALIDATED)
    return checked_level(request.band or BAND) if request.band is not False and "skill" in model.report else None


def _schedule(members: Members, chunks: list[range]) -> tuple[np.ndarray, np.ndarray | None]:
    """Every member's times and parameters, which decide the shape of the file before any field is written."""
    t = np.full((len(members), members.most_times), math.nan)
    parameters, most = None, 1
    for rows in chunks:
        chunk = members.read(rows)
        place = slice(rows.start, rows.stop), slice(chunk.t.shape[1])
        t[place], most = to_numpy(chunk.t.masked_fill(~unpadded(chunk.t), math.nan)), max(most, chunk.t.shape[1])
        if chunk.parameters is not None:
            values = chunk.parameters(chunk.t) if isinstance(chunk.parameters, Signal) else chunk.parameters[:, None]
            parameters = np.empty((*t.shape, values.shape[-1])) if parameters is None else parameters
            parameters[place] = to_numpy(values)
    if parameters is None:
        return t[:, :most], None
    parameters[np.isnan(t)] = math.nan
    varies = (np.nanmin(parameters, 1) < np.nanmax(parameters, 1)).any()
    return t[:, :most], parameters[:, :most] if varies else parameters[:, 0]


def _padded(forecast: Forecast, count: int, shape: tuple[int, ...]) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks in the file's order that fill `count` times. Only short members share a chunk, and they come whole."""
    members, known = forecast.t.shape
    if members > 1:
        u = to_numpy(torch.cat([block for _, block in forecast.blocks()], 1))
        yield slice(0, count), u if known == count else u.take(range(count), 1, mode="clip")
        return
    for times, block in forecast.blocks():
        yield times, (u := to_numpy(block))
    for time in range(known, count):
        yield slice(time, time + 1), np.empty((1, 1, *shape), u.dtype)


def _check_targets(request: Predict) -> None:
    targets = {"--out": request.out} | ({} if request.picture is None else {"--picture": request.picture})
    read = [file for path in request.inputs for file in _files_of(path)]
    for flag, target in targets.items():
        if os.path.exists(target) and any(os.path.samefile(target, path) for path in read if os.path.exists(path)):
            raise InputError(f"{flag} {target} would overwrite a file that is read; choose another path")
        if not _is_writable(target):
            raise InputError(f"cannot write {flag} {target}; name a file in a folder that you may write to")
    check_output_path(request.out)
    if request.picture is not None and Path(request.picture).suffix.lower() != ".png":
        raise InputError(f"--picture {request.picture} will be a PNG image; end its name in .png")


def _files_of(path: str) -> Iterable[str | Path]:
    return Path(path).iterdir() if os.path.isdir(path) else [path] if os.path.exists(path) else glob.glob(path)


def _home(target: str) -> Path:
    return next(folder for folder in Path(target).absolute().parents if os.path.exists(folder))


def _is_writable(target: str) -> bool:
    """Tried in the nearest folder that exists, since permissions do not tell of a read-only disk."""
    try:
        with tempfile.TemporaryFile(dir=_home(target)):
            return not os.path.isdir(target)
    except OSError:
        return False


def _check_room(model: Model, members: Members, out: str) -> None:
    channels, *space = model.layout.channel_shape
    shape = (len(members), members.most_times, channels, *space)
    remedy = "take fewer members or times, or use the command sropinf evaluate"
    check_size(shape[:2], "the list of snapshots", remedy)
    # A row of text has the fields, their bands, the level, trajectory, t, status, failed_at, and each x and period.
    cells = 2 * channels + 5 + 2 * len(space) + model.shifts + len(model.parameter_names)
    most = {".csv": MAX_TEXT_BYTES * channels // (cells * CELL_BYTES), ".mat": MAX_MAT_BYTES // 8}
    suffix = Path(out).suffix.lower()
    if suffix in most:
        check_size(shape, f"the forecast for a {suffix} file", "write .npz, .h5 or .nc", most[suffix])
    disk, needed = shutil.disk_usage(_home(out)), 8 * math.prod(shape)
    if disk.total and needed > disk.free:  # some network file systems report no size at all
        raise InputError(
            f"{out} needs {needed / 1e9:.3g} GB, but its disk has {disk.free / 1e9:.3g} GB free; "
            f"choose another path, {remedy}"
        )


def _draw(model: Model, run: _Run, outcomes: Outcomes, path: Path) -> None:
    from ..show.board import render  # Matplotlib is slow to import
    from ..show.figures import field_figure

    panels = {}
    for member, blocks in run.panels.items():
        end = f"\nfailed at t = {outcomes.failed_at[member]:.4g}" if outcomes.status[member] else ""
        panels[f"member {member}{end}"] = torch.from_numpy(np.concatenate(blocks))
    band = None if run.level is None else (run.level, run.arrays["band"][0, run.shown])
    render(field_figure(panels, torch.from_numpy(run.times[0, run.shown]), model.layout, band), path)
