"""A run's TensorBoard events and image files."""

import math
import re
import struct
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from tensorboard.compat.proto.summary_pb2 import Summary

from ...atomic import atomic_path
from ...errors import Notice
from ...events import event_writer
from ...model.skill import Skill
from ..folder import write_text
from ..scores import Score
from .figures import house_style

_PNG_SIZE_AT = 16  # bytes into the file


@house_style()
def render(figure: Figure, path: Path) -> None:
    """Draw the figure once, and write it as a PNG file."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    with atomic_path(path) as scratch:
        imsave(scratch, np.asarray(canvas.buffer_rgba()), format="png")


def _figure_path(folder: Path, name: str) -> Path:
    return folder / "figures" / f"{name}.png"


def write_figure(folder: Path, name: str, figure: Figure) -> str:
    """Write one of a run's figures, and return the name by which `Board.image` logs it."""
    render(figure, _figure_path(folder, name))
    return name


class Board:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.writer = event_writer(folder)
        self._splits: list[str] = []  # that have error curves
        self._has_leads = False

    def scores(self, model: str, split: str, score: Score) -> dict[str, float]:
        """Log the summary, the error curves by snapshot and the histogram. Returns the summary by its tags."""
        writer = self.writer
        self._splits.append(split)
        summary = {f"error_{name}/{model}/{split}": value for name, value in score.summary().items()}
        for tag, value in summary.items():
            writer.add_scalar(tag, value, 0)
        for step, errors in enumerate(score.cumulative.T):
            # A mean over the survivors would hide the failures, so the curve ends at the first.
            if math.isfinite(mean := float(errors.mean())):
                writer.add_scalar(f"cumulative_error/{model}/{split}", mean, step)
            if np.isinf(score.errors).any():
                writer.add_scalar(f"failed_so_far/{model}/{split}", int(np.isinf(errors).sum()), step)
        finished = score.errors[np.isfinite(score.errors)]
        if len(finished):
            failed = len(score.errors) - len(finished)
            tag = f"errors/{model}/{split}" + (f"_without_{failed}_failed" if failed else "")
            # Bins from 0, since errors that differ only by rounding leave no range to divide.
            writer.add_histogram(tag, finished, 0, bins=np.linspace(0, finished.max() or 1, 31))
        return summary

    def lead_errors(self, skills: Mapping[str, Skill]) -> None:
        """Log each model's error against the lead in snapshots, beside those of persistence and the time mean."""
        for index, (name, skill) in enumerate(skills.items()):
            baselines = {"persistence": skill.persistence, "time_mean": skill.mean} if index == 0 else {}
            steps = (skill.leads / skill.leads[0]).round().astype(int).tolist()
            for label, errors in ({name: skill.errors} | baselines).items():
                for step, error in zip(steps, errors[np.logical_and.accumulate(np.isfinite(errors))], strict=False):
                    self.writer.add_scalar(f"error_by_lead/{label}", error, step)
        self._has_leads = bool(skills)

    def hyperparameters(self, values: dict[str, Any], metrics: dict[str, float]) -> None:
        """The writer's `add_hparams` would put them in a run of their own."""
        for tag, value in metrics.items():
            self.writer.add_scalar(tag, value, 0)
        from torch.utils.tensorboard.summary import hparams

        for summary in hparams(values, metrics):
            self.writer.file_writer.add_summary(summary, 0)
        write_text(self.folder / "hparams.yaml", yaml.dump(values, sort_keys=False))

    def text(self, tag: str, text: str) -> None:
        # TensorBoard reads Markdown, in which an indented block stays plain text.
        self.writer.add_text(tag, textwrap.indent(text, "    ", lambda line: True), 0)

    def warnings(self, notices: list[Notice]) -> None:
        self.text("warnings", "\n".join(notice.text for notice in notices) or "none")

    def figure(self, name: str, figure: Figure) -> None:
        self.image(write_figure(self.folder, name, figure))

    def image(self, name: str) -> None:
        """Log a figure that has been written."""
        encoded = _figure_path(self.folder, name).read_bytes()
        width, height = struct.unpack_from(">II", encoded, _PNG_SIZE_AT)
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=encoded)
        self.writer.file_writer.add_summary(Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)]), 0)

    def close(self) -> None:
        charts = {split: ["Multiline", [f"cumulative_error/.*/{re.escape(split)}$"]] for split in self._splits}
        by_lead = {"Error by lead time": {"all models": ["Multiline", ["error_by_lead/.*"]]}} if self._has_leads else {}
        if charts:
            self.writer.add_custom_scalars({"Cumulative error of all models": charts} | by_lead)
        self.writer.close()
