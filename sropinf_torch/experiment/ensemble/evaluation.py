"""The work of the evaluate command: an ensemble streamed through a model, shared among processes."""

import os
from functools import reduce
from operator import add
from pathlib import Path
from typing import Any

import torch

from ...errors import Notice, collecting_warnings
from ...limits import check_size
from ...loading import load_model
from ...model.base import Model
from ...space.snapshots import measured
from ...tensors import CPU
from ..advice import reconsider
from ..folder import new_run_folder
from ..forecasts import Forecast
from ..run.team import Processes, processes
from ..scores import Score, energies
from ..show.screen import Screen
from .members import Members
from .moments import Moments
from .outcomes import Outcomes, ensemble_warnings
from .report import SPLIT, EnsembleReport
from .requests import Evaluate
from .timeline import on_axis


def evaluate(request: Evaluate) -> Path | None:
    """Returns the run's folder, on the process that writes it."""
    with processes(request.device) as team:
        screen = Screen(quiet=team.index > 0)
        model = load_model(request.model, team.device)
        members = Members(model, request)
        solver = model.solver_settings(calibrated=not members.has_signal, **request.solver.given())
        kept = members.most_times if members.has_truth else 1
        check_size((len(members), kept), "the table of members", "evaluate them in several runs")
        chunks = members.chunks(request.chunk, team.size)
        for note in members.notes:
            screen.say(note)
        folder = new_run_folder(request.out, request.name) if team.index == 0 else None
        try:
            report = _stream(model, members, chunks, request, team, screen)
        except BaseException:
            if folder is not None:
                folder.rmdir()
            raise
    if folder is not None:
        with screen.progress("Drawing figures"):
            report.write(folder, _resolved(request, solver, max(map(len, chunks)), team))
        report.show(screen)
        screen.where(folder)
    return folder


def _stream(
    model: Model, members: Members, chunks: list[range], request: Evaluate, team: Processes, screen: Screen
) -> EnsembleReport:
    axis, options, parts = members.axis, request.solver.given(), []
    own: list[Moments] = []  # the sum over this process's chunks, which stays on the device

    def run(rows: range) -> tuple[Outcomes, Score | None, list[Notice]]:
        with collecting_warnings(silent=True) as messages:
            chunk = members.read(rows)
            forecast, truth = Forecast(model, chunk.u0, chunk.t, chunk.parameters, options), chunk.truth
            t, reached = on_axis(chunk.t, axis)
            sums, stretches = [], []
            for times, u in forecast.blocks():
                sums += [] if truth is None else [energies(model, u, measured(truth, times))]
                stretches += [Moments.of(u, reached[:, times])] if t is chunk.t else []
            if t is not chunk.t:  # a mean over snapshots taken at different times would mean nothing
                with collecting_warnings(silent=True):  # The same members must not be counted twice.
                    blocks = Forecast(model, chunk.u0, t, chunk.parameters, options).blocks()
                    stretches = [Moments.of(u, reached[:, times]) for times, u in blocks]
        score = None if truth is None else Score.of(torch.cat(sums, 2), forecast, truth.timetable.valid)
        moments = Moments.joined(stretches, len(axis))
        own[:] = [reduce(add, own, moments)]
        return Outcomes.of(forecast, chunk), score, messages

    with screen.progress(f"Forecasting {len(members):,} members") as update:
        # The processes meet after each chunk, so that the loss of one is noticed then, and not at the end.
        for first in range(0, len(chunks), team.size):
            parts += team.map(run, chunks[first : first + team.size])
            update(chunks[len(parts) - 1].stop / len(members))
    shares = team.gather(own[0].to(CPU) if own else None)
    by_chunk, scores, found = zip(*parts, strict=True)
    outcomes, score = Outcomes.joined(by_chunk), Score.joined(scores) if members.has_truth else None
    messages = ensemble_warnings(model, outcomes, [text for texts in found for text in texts])
    if score is not None and (verdict := reconsider(model, {SPLIT: score}, {})):
        messages.append(verdict)
    moments = reduce(add, filter(None, shares))
    return EnsembleReport(model, Path(request.model).stem, members.axis.cpu(), moments, outcomes, score, messages)


def _resolved(request: Evaluate, solver: dict[str, Any], chunk: int, team: Processes) -> dict[str, Any]:
    """The settings, with absolute paths and the defaults that depend on the model or the machine."""
    settings = request.model_dump(mode="json", exclude_none=True)
    settings |= {key: os.path.abspath(settings[key]) for key in ("model", "times", "signal") if key in settings}
    return settings | {
        "files": list(map(os.path.abspath, request.files)),
        "solver": {name: value for name, value in solver.items() if value is not None},
        "device": str(team.device),
        "chunk": chunk,
        "processes": team.size,
    }
