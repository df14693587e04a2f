"""The work of the predict command: one file of forecasts, and a picture."""

import math
import os
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from ...errors import InputError, collecting_warnings
from ...integrate.signal import Signal
from ...io.write import CELL_BYTES, MAX_MAT_BYTES, MAX_TEXT_BYTES, check_output_path, write_forecast
from ...limits import MAX_RESULT_VALUES, check_size
from ...loading import AnyModel, load_model
from ...tensors import CPU
from ..forecasts import Forecast
from ..run.team import own_device
from ..show.screen import Screen
from .members import Chunk, Members
from .options import Predict
from .outcomes import Outcomes, ensemble_warnings, run_chunk
from .timeline import unpadded

_MOST_PANELS = 4


def predict(request: Predict) -> None:
    screen = Screen()
    _check_targets(request)
    model = load_model(request.model, own_device(request.device))
    members = Members(model, request)
    _check_room(model, members, request.out)
    for note in members.notes:
        screen.say(note)
    arrays, outcomes, messages = _forecast_all(model, members, request, screen)
    names = model.layout.names
    ends = {"status": outcomes.status, "failed_at": outcomes.failed_at}
    write_forecast(request.out, grid=model.grid, field_names=names, clock=model.layout.clock, **arrays, **ends)
    unit = "" if model.layout.clock is None else f" {model.layout.clock}"
    first, last = arrays["t"][arrays["t"].isfinite()].aminmax()
    screen.say(
        f"Wrote {request.out}: {len(members)} member(s), of which {outcomes.failed} failed, at "
        f"{arrays['t'].shape[-1]} times from {first:g} to {last:g}{unit}."
    )
    if request.picture is not None:
        _draw(model, arrays, outcomes, Path(request.picture))
        screen.say(f"Wrote {request.picture}.")
    screen.warnings(ensemble_warnings(model, outcomes, messages))


def _check_targets(request: Predict) -> None:
    targets = {"--out": request.out} | ({} if request.picture is None else {"--picture": request.picture})
    for flag, target in targets.items():
        if os.path.exists(target) and any(os.path.samefile(target, path) for path in request.inputs):
            raise InputError(f"{flag} {target} would overwrite a file that is read; choose another path")
        if not _is_writable(target):
            raise InputError(f"cannot write {flag} {target}; name a file in a folder that you may write to")
    check_output_path(request.out)
    if request.picture is not None and Path(request.picture).suffix.lower() != ".png":
        raise InputError(f"--picture {request.picture} will be a PNG image; end its name in .png")


def _is_writable(target: str) -> bool:
    """Tried in the nearest folder that exists, since permissions do not tell of a read-only disk."""
    home = next(folder for folder in Path(target).absolute().parents if os.path.exists(folder))
    try:
        with tempfile.TemporaryFile(dir=home):
            return not os.path.isdir(target)
    except OSError:
        return False


def _check_room(model: AnyModel, members: Members, out: str) -> None:
    channels, *space = model.layout.channel_shape
    shape = (len(members), members.most_times, channels, *space)
    remedy = "take fewer members or times, or use python -m sropinf_torch.evaluate"
    check_size(shape, "the forecast", remedy, MAX_RESULT_VALUES)
    # Beside its fields, a row of text has trajectory, t, status, failed_at, and x and its period per axis.
    cells = channels + 4 + 2 * len(space) + model.shifts + len(model.parameter_names)
    most = {".csv": MAX_TEXT_BYTES * channels // (cells * CELL_BYTES), ".mat": MAX_MAT_BYTES // 8}
    suffix = Path(out).suffix.lower()
    if suffix in most:
        check_size(shape, f"the forecast for a {suffix} file", "write .npz, .h5 or .nc", most[suffix])


def _forecast_all(
    model: AnyModel, members: Members, request: Predict, screen: Screen
) -> tuple[dict[str, Tensor], Outcomes, list[str]]:
    """The arrays of the forecast file, on the host. NaN pads a shorter member, as in `Snapshots`."""
    arrays: dict[str, Tensor] = {}
    parts, most = [], 1
    with screen.progress("Forecasting") as update, collecting_warnings(silent=True) as messages:
        for rows in members.chunks():
            chunk = members.read(rows)
            forecast = run_chunk(model, chunk, request.solver)
            for name, values in _in_time(chunk, forecast).items():
                if name not in arrays:
                    shape = (len(members), members.most_times, *values.shape[2:])
                    arrays[name] = values.new_full(shape, math.nan, device=CPU)
                values[~unpadded(chunk.t)] = math.nan
                arrays[name][rows.start : rows.stop, : values.shape[1]] = values.cpu()
            parts.append(Outcomes.of(forecast, chunk))
            most = max(most, chunk.t.shape[1])
            update(rows.stop / len(members))
    arrays, outcomes = {name: values[:, :most] for name, values in arrays.items()}, Outcomes.joined(parts)
    if bool((arrays["t"] == arrays["t"][0]).all()):
        arrays["t"] = arrays["t"][0]
    if "parameters" in arrays and (outcomes.low == outcomes.high).all():
        arrays["parameters"] = arrays["parameters"][:, 0]
    return arrays, outcomes, messages


def _in_time(chunk: Chunk, forecast: Forecast) -> dict[str, Tensor]:
    """Arrays (member, time, ...) that may be changed in place."""
    arrays = {"u": forecast.fields(), "t": chunk.t.clone(), "shift": forecast.shift}
    if isinstance(chunk.parameters, Signal):
        arrays["parameters"] = chunk.parameters(chunk.t)
    elif chunk.parameters is not None:
        arrays["parameters"] = chunk.parameters[:, None].repeat(1, chunk.t.shape[1], 1)
    return arrays


def _draw(model: AnyModel, arrays: dict[str, Tensor], outcomes: Outcomes, path: Path) -> None:
    """The first few members that share the times of the first."""
    from ..show.board import render  # Matplotlib and Lightning are slow to import
    from ..show.figures import field_figure

    t = arrays["t"].expand(len(arrays["u"]), -1)
    kept = t[0].isfinite()
    panels = {}
    for member in torch.nonzero((t[:, kept] == t[0, kept]).all(1))[:_MOST_PANELS, 0].tolist():
        end = f"\nfailed at t = {outcomes.failed_at[member]:.4g}" if outcomes.status[member] else ""
        panels[f"member {member}{end}"] = arrays["u"][member, kept]
    render(field_figure(panels, t[0, kept], model.layout), path)
