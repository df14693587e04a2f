"""An ensemble's results, as files, as TensorBoard events and on the screen."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np
import yaml
from matplotlib.figure import Figure
from torch import Tensor

from ...errors import Notice
from ...model.base import Model
from ...model.reports import warning_entries
from ...tensors import to_numpy
from ..advice import REFINED
from ..config.schema import Baseline
from ..folder import write_fields, write_metrics, write_text
from ..scores import Score
from ..show.board import Board
from ..show.charts import error_bands
from ..show.figures import field_figure
from ..show.results import COLUMNS, score_rows
from ..show.screen import Screen
from .charts import history_chart, member_chart
from .moments import Moments
from .outcomes import Outcomes

SPLIT = "test"
_MOST_STEPS = 1000  # of a curve in TensorBoard, which thins longer ones itself


@dataclass(frozen=True)
class EnsembleReport:
    model: Model
    stem: str  # of the model's file
    t: Tensor
    moments: Moments
    outcomes: Outcomes
    score: Score | None
    warnings: list[Notice]

    @property
    def name(self) -> str:
        """The name that train gave the model, and otherwise that of its kind."""
        return self.stem if self.stem in (*get_args(Baseline), REFINED) else self.model.kind

    @property
    def _rank(self) -> dict[str, int]:
        return {} if (rank := self.model.summary().get("rank")) is None else {"rank": rank}

    def write(self, folder: Path, settings: dict[str, Any]) -> None:
        text = yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
        write_text(folder / "settings.yaml", text)
        write_fields(folder / "ensemble.npz", self._arrays(), self.t, self.model.layout)
        with closing(Board(folder)) as board:
            self._log(board)
            board.text("settings", text)
            board.warnings(self.warnings)
        entry: dict[str, Any] = {
            "rank": None,
            **self._rank,
            "shifts": self.model.shifts,
            "splits": {SPLIT: self._split()},
        }
        entry |= {key: self.model.report.get(key) for key in ("trusted", "verdict", "cause_code")}
        write_metrics(folder, {"models": {self.name: entry}, **warning_entries(self.warnings)})

    def show(self, screen: Screen) -> None:
        failed, names = f"{self.outcomes.failed} of {len(self.outcomes.status)}", self.model.layout.names
        if self.score is None:
            screen.say(f"{self.name}: {failed} members failed, from t = {self.t[0]:g} to {self.t[-1]:g}.")
        else:
            screen.table(["model", *COLUMNS], score_rows(self.name, self.score, names))
        screen.warnings(self.warnings)

    def _arrays(self) -> dict[str, Any]:
        moments = {"mean": to_numpy(self.moments.mean), "spread": to_numpy(self.moments.spread)}
        return moments | {"count": self._count(), "members": len(self.outcomes.status)}

    def _count(self) -> np.ndarray:
        return to_numpy(self.moments.count.flatten().long())

    def _split(self) -> dict[str, Any]:
        outcomes = self.outcomes
        entry: dict[str, Any] = {
            "members": len(outcomes.status),
            "failed": outcomes.failed,
            "status": outcomes.status.tolist(),
            "failed_at": outcomes.failed_at.tolist(),
        }
        for name, low, high in zip(self.model.parameter_names, outcomes.low.T, outcomes.high.T, strict=True):
            if (low == high).all():
                entry.setdefault("parameters", {})[name] = low.tolist()
            else:
                entry.setdefault("input_ranges", {})[name] = np.stack([low, high], 1).tolist()
        return entry | ({} if self.score is None else self.score.as_json(self.model.layout.names))

    def _relative_spread(self) -> np.ndarray:
        """(time,): the norm of the spread over that of the members, with several fields scaled as in errors."""
        layout = self.model.layout.to(self.t.device)
        variance, mean = (layout.energy(layout.pack(u)) for u in (self.moments.spread, self.moments.mean))
        return to_numpy((variance / (variance + mean)).sqrt())

    def _log(self, board: Board) -> None:
        writer, tail, spread = board.writer, f"{self.name}/{SPLIT}", self._relative_spread()
        summary = {f"members_failed/{tail}": float(self.outcomes.failed)}
        if self.score is not None:
            summary |= board.scores(self.name, SPLIT, self.score)
        board.hyperparameters({**self._rank, "members": len(self.outcomes.status)}, summary)
        count = self._count()
        for step in range(0, len(count), 1 + len(count) // _MOST_STEPS):
            writer.add_scalar(f"members_counted/{tail}", count[step], step)
            if np.isfinite(spread[step]):
                writer.add_scalar(f"relative_spread/{tail}", spread[step], step)
        for name, figure in self._figures(spread):
            board.figure(name, figure)

    def _figures(self, spread: np.ndarray) -> Iterator[tuple[str, Figure]]:
        layout, outcomes, t = self.model.layout, self.outcomes, to_numpy(self.t)
        among = f"of {len(outcomes.status):,} members" + f"\n{outcomes.failed:,} failed" * bool(outcomes.failed)
        for name, u in (("mean", self.moments.mean), ("spread", self.moments.spread)):
            yield name, field_figure({f"{name} {among}": u}, self.t, layout)
        yield "history", history_chart(t, spread, self._count(), len(outcomes.status))
        errors = None if self.score is None else self.score.errors
        if self.score is not None and self.score.cumulative.shape[1] == len(t):
            yield "error_bands", error_bands({self.name: {SPLIT: self.score}}, {SPLIT: t})
        columns = zip(self.model.parameter_names, outcomes.low.T, outcomes.high.T, strict=True)
        varied = {name: low for name, low, high in columns if (low == high).all() and np.ptp(low) > 0}
        if varied or errors is not None:
            yield "members", member_chart(varied, errors, outcomes.status > 0)
