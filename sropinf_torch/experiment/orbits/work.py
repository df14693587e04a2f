"""The work of the command orbits: a table of the solutions, and a run folder with their snapshots and figures."""

from functools import reduce
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...errors import InputError, collecting_warnings
from ...io.states import EnsembleFile
from ...io.writing.forecast import write_forecast
from ...loading import load_model
from ...model.base import Model
from ...model.reports import warning_entries
from ...orbits.inputs import shared_parameters
from ...orbits.orbit import Orbit, Orbits
from ...orbits.search import find_orbits
from ...space.snapshots import Snapshots, joined
from ...tensors import CPU
from ..ensemble.parameters import ParameterPlan, gives_numbers
from ..ensemble.requests import FindOrbits
from ..folder import new_run_folder, write_metrics
from ..run.team import own_device
from ..show.screen import Screen

_HEADER = ("", "kind", "period", "shift", "speed", "stable", "growth", "residual", "distance")
_KINDS = {"relative periodic orbit": "modulated"}  # The others go by their first word, which keeps the table narrow.
_STABLE = {"stable": "yes", "unstable": "no"}


def list_orbits(request: FindOrbits) -> None:
    screen = Screen()
    model = load_model(request.model, own_device(request.device))
    with collecting_warnings(silent=True) as notices:
        data, guesses, parameters = _read(model, request, screen)
        options = request.model_dump(include=set(request.SEARCH_KEYS), exclude_none=True)
        with screen.progress("Searching") as update:
            orbits = find_orbits(model, data, guesses=guesses, parameters=parameters, progress=update, **options)
    screen.say(f"Found {len(orbits)} solution(s). Of {orbits.tried} guess(es), {orbits.converged} converged.")
    if orbits:
        screen.table(_HEADER, [_row(number, orbit) for number, orbit in enumerate(orbits)], labels=2)
        along = f"Shifts and speeds are in {', '.join(model.invariances)}. " * bool(model.invariances)
        screen.say(f"{along}Growth is the leading exponent's real part. Distance is from the nearest snapshot.")
    screen.warnings(notices)
    folder = new_run_folder(request.out, request.name)
    entries = [_save(model, orbit, parameters, folder / f"orbit_{number}.npz") for number, orbit in enumerate(orbits)]
    if orbits:
        _draw(model, orbits, data, folder / "figures")
    counts = {"tried": orbits.tried, "converged": orbits.converged}
    write_metrics(folder, {"symmetries": model.invariances, **counts, "orbits": entries, **warning_entries(notices)})
    screen.say(f"Run folder: {folder}")


def _read(model: Model, request: FindOrbits, screen: Screen) -> tuple[Snapshots | None, Tensor | None, Tensor | None]:
    """Return the data, the user's guesses and the parameters. A file of states without times holds guesses too."""
    plan = ParameterPlan(model.parameter_names, request, {}, 0, model.layout.clock)
    options = request.data.model_copy(update={"parameters": ()}) if gives_numbers(request) else request.data
    runs, guesses, rows = [], [], []
    with CPU:  # files are read on the host, whatever the default device
        for index, path in enumerate([*request.files, *filter(None, [request.guesses])]):
            file = EnsembleFile(path, model.layout.to(CPU), options, model.layout.clock)
            for note in file.notes:
                screen.say(note)
            found = file.read(0, len(file)) if index < len(request.files) else file.initial_states()
            if (index < len(request.files)) and (columns := plan.stored_columns(file, path)):
                rows.append(found.parameters[..., columns].flatten(0, -2))  # type: ignore[index]
            if isinstance(found, Snapshots):
                found.parameters, found.parameter_names = None, ()
                runs.append(found)
            else:
                guesses.append(found.u)
    if request.periods is not None and not guesses:
        raise InputError("--periods belongs to guesses of your own; give their file as --guesses")
    parameters = shared_parameters(model, torch.cat(rows)) if rows else plan.rows
    return reduce(joined, runs) if runs else None, torch.cat(guesses) if guesses else None, parameters


def _row(number: int, orbit: Orbit) -> list[str]:
    def amounts(values: Tensor) -> str:
        return (
            "0" if orbit.kind in ("equilibrium", "periodic orbit") else ", ".join(f"{v:.4g}" for v in values.tolist())
        )

    kind, stable = _KINDS.get(orbit.kind, orbit.kind.split()[0]), _STABLE.get(orbit.stability, orbit.stability)
    period, shift = ("", "") if orbit.period is None else (f"{orbit.period:.5g}", amounts(orbit.shift))
    growth = f"{float(orbit.exponents[0].real):.3g}" if len(orbit.exponents) else ""
    distance = "" if orbit.distance is None else f"{orbit.distance:.1%}"
    return [str(number), kind, period, shift, amounts(orbit.speed), stable, growth, f"{orbit.residual:.0e}", distance]


def _save(model: Model, orbit: Orbit, parameters: Tensor | None, path: Path) -> dict[str, Any]:
    """Write an orbit as the file of a forecast, and return its entry in metrics.json."""
    layout, shift = model.layout, (orbit.t[:, None] * orbit.speed)[None]
    labels: dict[str, Any] = {"field_names": layout.names, "clock": layout.clock, "symmetries": orbit.symmetries}
    outcome: dict[str, Any] = {"status": [0], "failed_at": [float("nan")], "parameters": parameters}
    write_forecast(path, u=orbit.u[None], t=orbit.t, grid=layout.grid, shift=shift, **labels, **outcome)
    entry = {name: value for name, value in vars(orbit).items() if name not in ("u", "t", "symmetries")}
    return {"file": path.name} | {name: v.tolist() if isinstance(v, Tensor) else v for name, v in entry.items()}


def _draw(model: Model, orbits: Orbits, data: Snapshots | None, folder: Path) -> None:
    from ..show.board import render  # Matplotlib and Lightning are slow to import
    from .figures import orbit_figure, portrait

    for number, orbit in enumerate(orbits):
        render(orbit_figure(model, orbit, number), folder / f"orbit_{number}.png")
    render(portrait(model, orbits, data), folder / "portrait.png")
