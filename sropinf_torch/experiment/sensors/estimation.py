"""The work of the command assimilate: from files to the filter's arguments, and on to a run folder."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ...errors import InputError, collecting_warnings
from ...estimate.assimilate import assimilate
from ...estimate.observations import Observations
from ...integrate.signal import Signal
from ...io.messages import listing
from ...io.read_options import ReadOptions
from ...io.readings import FileReadings, read_readings
from ...io.states import EnsembleFile
from ...loading import load_model
from ...model.base import Model
from ...tensors import CPU, as_tensor
from ..ensemble.columns import read_signal
from ..ensemble.parameters import gives_numbers
from ..ensemble.requests import DEFAULT_SNAPSHOTS, Assimilate
from ..ensemble.timeline import Timeline
from ..folder import new_run_folder
from ..run.team import own_device
from ..show.screen import Screen
from .report import EstimateReport

_AHEAD = 0.25  # of the readings' times: how far the forecast goes by default


def estimate(request: Assimilate) -> Path:
    screen, model = Screen(), load_model(request.model, own_device(request.device))
    layout, solver = model.layout.to(CPU), request.solver.given()
    with collecting_warnings(silent=True) as notices:
        with CPU:  # Files are read on the host, whatever the default device.
            found = read_readings(request.files[0], layout, request.data.model_copy(update={"parameters": ()}))
            start = (
                None if request.start is None else EnsembleFile(request.start, layout, ReadOptions()).initial_states()
            )
        for note in found.notes + (start.notes if start else []):
            screen.say(note)
        readings = Observations(found.values, found.t, found.at, _noise(found, request, model), field=found.field)
        ahead = _forecast_times(np.unique(found.t), request, model)
        parameters = _parameters(request, model, ahead, screen)
        folder = new_run_folder(request.out, request.name)
        try:
            with screen.progress("Assimilating") as update:
                settings: dict[str, Any] = {"parameters": parameters, "seed": request.seed, "progress": update}
                result = assimilate(
                    model, readings, request.members, start and start.u, request.smooth, **settings, **solver
                )
            with screen.progress("Forecasting"):
                forecast = result.predict(ahead)
        except BaseException:
            folder.rmdir()
            raise
    report = EstimateReport(model, readings, result, forecast, notices)
    with screen.progress("Drawing figures"):
        report.write(folder, _resolved(request, len(result.states)))
    report.show(screen)
    screen.where(folder)
    return folder


def _noise(found: FileReadings, request: Assimilate, model: Model) -> np.ndarray | None:
    """Return the noise of each reading: the file's, or else that of --noise for its field."""
    names = model.layout.names
    if not request.noise:
        return found.noise
    if len(request.noise) not in (1, len(names)):
        raise InputError(f"--noise has {len(request.noise)} values; give one, or one for each of {listing(names)}")
    noise = np.broadcast_to(request.noise, len(names))[found.field]
    if found.at is None:
        return noise.reshape(-1, *[1] * len(model.layout.grid.shape))
    return noise if found.noise is None else np.where(np.isnan(found.noise), noise, found.noise)


def _forecast_times(t: np.ndarray, request: Assimilate, model: Model) -> Tensor:
    """Return the times of the forecast, from the last reading on."""
    if request.sets_times:
        timeline = Timeline(request, model.time_step, model.layout.clock)
        if request.times is not None:
            return timeline.times(None, "")[0]
        if request.until is not None and request.until <= t[-1]:
            raise InputError(
                f"--until {request.until:g} is not after the last reading, t = {t[-1]:g}; give a later time"
            )
        if request.until is not None or None not in (request.snapshots, request.spacing):
            return timeline.times(as_tensor(t[-1:], "t"), "")[0]
    spacing = request.spacing or (np.sort(np.diff(t))[(len(t) - 1) // 2] if len(t) > 1 else model.time_step or 0.0)
    count = request.snapshots or min(int(_AHEAD * len(t)) + 2, DEFAULT_SNAPSHOTS)
    return as_tensor(t[-1] + spacing * np.arange(count if spacing else 1), "t")


def _parameters(request: Assimilate, model: Model, ahead: Tensor, screen: Screen) -> dict[str, Any] | Signal | None:
    """--signal gives all parameters as inputs. Otherwise --parameters gives those that --vary does not name."""
    names, given = model.parameter_names, request.data.parameters
    if request.data.inputs or (given and not gives_numbers(request)):
        raise InputError("give known parameters as numbers in --parameters, or inputs in time as a table in --signal")
    if not names and (given or request.vary or request.signal):
        raise InputError(f"{request.model} was trained without parameters or inputs; leave them out")
    if request.signal is not None:
        t, columns = read_signal(request.signal, names, request.data, model.layout.clock, screen.say)
        if given or request.vary or len(columns) < len(names) or t[-1] < float(ahead[-1]) - 1e-6 * np.ptp(t):
            raise InputError(
                f"--signal must give all of {listing(names)} until the forecast ends, at t = {float(ahead[-1]):g}; "
                "complete the table or shorten the forecast with --until, and leave out --parameters and --vary"
            )
        return Signal(t, np.stack([columns[name] for name in names], 1)[None], smooth=False)
    rest, values = [name for name in names if name not in request.vary], np.ravel(given or ()).tolist()
    if values and len(values) != len(rest):
        raise InputError(f"--parameters has {len(values)} value(s); give one for each of {listing(rest) or 'none'}")
    return dict(zip(rest, values, strict=False)) | request.vary or None


def _resolved(request: Assimilate, members: int) -> dict[str, Any]:
    """Return the settings, with absolute paths."""
    settings = request.model_dump(mode="json", exclude_none=True)
    paths = {key: os.path.abspath(settings[key]) for key in ("model", "start", "times", "signal") if key in settings}
    return settings | paths | {"files": [os.path.abspath(request.files[0])], "members": members}
