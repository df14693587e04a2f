"""A run's results, as JSON, as a table, and as TensorBoard events and figures."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from ...cores import started_apart
from ...errors import collecting_warnings
from ...model.base import Model
from ...model.skill import Skill
from ...numerals import percent
from ...rom.model import ReducedModel
from ...rom.report import trials_in_words
from ...space.grid import Grid, shifted
from ...space.snapshots import Snapshots, picked
from ...space.symmetry import periodic_names
from ...tensors import evenly, to_numpy
from ..advice import MAIN
from ..config.schema import Config
from ..scores import CONTINUED, Score, forecast, honoured
from . import charts
from .board import Board, write_figure
from .figures import field_figure, instants
from .screen import Screen

COLUMNS = ("mean error", "median", "largest", "of fluctuation", "failed")
_TRACKED_VALUES = 2**23


@dataclass(frozen=True)
class Results:
    config: Config
    main: ReducedModel
    models: dict[str, Model]  # with the main one
    splits: dict[str, Snapshots]
    scores: dict[str, dict[str, Score]]  # by model, then by split
    skills: dict[str, Skill]  # by model: its errors by lead time

    def as_json(self) -> dict[str, Any]:
        names = self.splits["train"].field_names
        return {
            name: model.summary()
            | {"splits": {k: score.as_json(names) for k, score in self.scores[name].items()}}
            | ({"by_lead": self.skills[name].curves()} if name in self.skills else {})
            for name, model in self.models.items()
        }

    def show(self, screen: Screen) -> None:
        names, rows = self.splits["train"].field_names, []
        for name, by_split in self.scores.items():
            for split, score in by_split.items():
                first, *by_field = score_rows(split, score, names)
                rows += [[name, *first], *(["", *row] for row in by_field)]
        screen.table(["model", "split", *COLUMNS], rows, labels=2)
        for name, model in self.models.items():
            if name == model.kind:  # The others are variants of the main model.
                screen.say(f"{name}: {model.describe()}")

    @contextmanager
    def logged(self, folder: Path, screen: Screen) -> Iterator[Board]:
        """Write the events and the figures, and yield the board for any more."""

        def draw_charts(_: object) -> list[str]:
            return [write_figure(folder, name, figure) for name, figure in self._charts()]

        # The board's thread would keep the charts from going apart, so they start first.
        with started_apart(draw_charts) as charts_drawn, closing(Board(folder)) as board:
            # Scoring has given the forecasts' warnings already.
            with screen.progress("Drawing figures") as update, collecting_warnings(silent=True):
                self._log(board)
                for name, figure in self._figures():
                    board.figure(name, figure)
                for name in charts_drawn(update):
                    board.image(name)
            yield board

    def _log(self, board: Board) -> None:
        summaries: dict[str, float] = {}
        for name, by_split in self.scores.items():
            board.text(name, self.models[name].describe())
            for split, score in by_split.items():
                summaries |= board.scores(name, split, score)
        board.lead_errors(self.skills)
        model = self.main
        assert model.penalty is not None
        if "trials" in model.report:
            board.text("trials", trials_in_words(model.report["trials"]))
        # TensorBoard shows five at first. The text of the config has the rest.
        values = {
            "rank": model.rank,
            "penalty_shape": model.penalty.shape,
            "penalty_shift": model.penalty.shift,
            "template": str(model.report["template"]),
            "rtol": self.config.solver.rtol or model.rtol,
        }
        shown = (f"error_mean/{MAIN}/", f"error_failed/{MAIN}/")
        board.hyperparameters(values, {tag: value for tag, value in summaries.items() if tag.startswith(shown)})

    def _figures(self) -> Iterator[tuple[str, Figure]]:
        """Yield the figures that show the data."""
        main, layout = self.main, self.main.layout
        yield "alignment", self._alignment()

        # The example is unseen data where there is some.
        split = next((name for name in self.splits if name != "train"), "train")
        data, label = self.splits[split], "holdout" if split == "train" and self.config.holdout else split
        t, shown = data.timetable.times[0, : data.counts[0]], instants(data.counts[0], layout)
        forecasts = {
            name: forecast(m, data, range(1), honoured(m, self.config.solver)) for name, m in self.models.items()
        }
        panels = {f"data\n{split}, trajectory 0": data.read(0, shown)}
        for name, predicted in forecasts.items():
            u, key = predicted.at(shown)[0], label
            if (
                label == "holdout" and self.models[name].memory > 1
            ):  # A start from one snapshot would not do it justice.
                u, key = self._continued(self.models[name], shown), CONTINUED
            panels[f"{name}\n{key}: {percent(self.scores[name][key].errors[0])}"] = u
        yield "reconstructions", field_figure(panels, t[shown], layout)
        if main.shifts:
            some, truth = _true_shifts(main, data, forecasts[MAIN].shift[0])
            shifts = {name: to_numpy(f.shift[0, some]) if f.shift.shape[-1] else None for name, f in forecasts.items()}
            yield "shift", charts.shift_chart(to_numpy(t[some]), to_numpy(truth), shifts, main.symmetries)

    def _charts(self) -> Iterator[tuple[str, Figure]]:
        """Yield the figures for which no snapshot is read."""
        main, times = self.main, {}
        for name in list(self.scores[MAIN])[:2]:
            data = self.splits.get(name, self.splits["train"])
            longest = data.counts.index(max(data.counts))
            scored = data.timetable.until(1 - self.config.holdout if name == "train" else 1)
            times[name] = to_numpy(data.timetable.times[longest][scored[longest]])
        yield "error_bands", charts.error_bands(self.scores, times)
        yield "error_boxes", charts.error_boxes(self.scores)
        if self.skills:
            has_test = self.config.data is not None and self.config.data.test
            where = "holdout" if self.config.holdout else "test" if has_test else "validation"
            yield "lead_time", charts.lead_chart(self.skills, list(self.models), where, main.layout.clock)
        yield "pod", charts.pod_chart(main)
        if "penalty_map" in main.report and main.penalty is not None:
            yield "penalty_map", charts.search_chart(main.report, main.penalty, main.rank)

    def _continued(self, model: Model, shown: list[int]) -> Tensor:
        """Return the first run's training snapshots, and then their continuation, at these indices."""
        data = self.splits["train"]
        early = data.timetable.until(1 - self.config.holdout)
        record, late = (picked(data, [0], marks[:1]) for marks in (early, data.timetable.valid & ~early))
        count, found = record.counts[0], forecast(model, late, range(1), honoured(model, self.config.solver), record)
        later = found.at([index - count for index in shown if index >= count])[0]
        return torch.cat([record.read(0, [index for index in shown if index < count]), later])

    def _alignment(self) -> Figure:
        data, template, layout = self.splits["train"], self.main.basis.template, self.main.layout
        grid, shown = data.grid, instants(data.counts[0], layout)
        u = data.read(0, shown)
        shift = template.track(layout.centre(u)[None])[0]
        aligned = layout.restore(template.move(layout.centre(u), -shift))
        panels = {"data": u, "aligned" if template.shifts else "not aligned: no shift": aligned}
        is_line = len(grid.shape) == 1 and template.symmetries == periodic_names(grid) == ("x",)
        if is_line and 3 <= grid.shape[0] <= 1024 and not grid.spline:
            splines = Grid(grid.shape, grid.length, x=grid.x, spline=True, device=grid.device)
            panels["aligned by cubic splines"] = shifted(splines, u, -shift)
        return field_figure(panels, data.timetable.times[0, shown], layout)


def _true_shifts(model: ReducedModel, data: Snapshots, predicted: Tensor) -> tuple[list[int], Tensor]:
    """Some times of the first run, and its shifts there, from where the forecast's start."""
    count, template = data.counts[0], model.basis.template
    some = evenly(count, max(8, _TRACKED_VALUES // math.prod(data.store.shape)))
    truth = template.track(model.layout.centre(data.read(0, some))[None])[0]
    truth = truth - truth[0] + predicted[0]
    if len(some) < count:  # thinning hides whole turns, which are then taken from the forecast
        waves = template.wavevectors()
        turns = ((predicted[some] - truth).nan_to_num() @ waves.T / (2 * math.pi)).round()
        truth = truth + 2 * math.pi * turns @ torch.linalg.inv(waves).T
    return some, truth


def score_rows(label: str, score: Score, fields: Sequence[str]) -> list[list[str]]:
    """Return a row for `COLUMNS` under this label, and one for each field if there are several."""
    by_field = zip((f"  {name}" for name in fields), score.by_field.T, strict=True) if len(fields) > 1 else ()
    rows = [
        [name, *(percent(f(e)) for f in (np.mean, np.median, np.max))] for name, e in [(label, score.errors), *by_field]
    ]
    fluctuation = score.means.fluctuation
    rows[0] += ["" if fluctuation is None else percent(fluctuation), f"{score.failed} of {len(score.errors)}"]
    return rows
