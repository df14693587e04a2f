"""An estimate and its forecast, as files, as TensorBoard events and on the screen."""

import math
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from matplotlib.figure import Figure
from torch import Tensor

from ...errors import Notice
from ...estimate.observations import Observations
from ...estimate.result import Estimate
from ...estimate.sensors import Sensors
from ...io.messages import listing
from ...model.base import Model
from ...model.reports import warning_entries
from ...modelfile import finite
from ...numerals import percent
from ...tensors import by_blocks, evenly, to_numpy
from ..folder import write_fields, write_metrics, write_text
from ..show.board import Board
from ..show.charts import COLOURS
from ..show.figures import field_figure, instants, new_figure, styled
from ..show.screen import Screen

_MOST_STEPS = 1000  # of a curve
_MOST_SENSORS = 4
_LOST, _ESTIMATE = COLOURS[:2]


@dataclass(frozen=True)
class EstimateReport:
    model: Model
    readings: Observations
    estimate: Estimate
    forecast: Estimate
    warnings: list[Notice]

    def write(self, folder: Path, settings: dict[str, Any]) -> None:
        layout, text = self.model.layout, yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
        write_text(folder / "settings.yaml", text)
        for name, result, more in (
            ("estimate", self.estimate, ("misfit", "lost", "noise")),
            ("forecast", self.forecast, ()),
        ):
            keys = [
                "u",
                "spread",
                "failed",
                *more,
                *["parameters", "parameter_spread"] * bool(self.model.parameter_names),
            ]
            write_fields(
                folder / f"{name}.npz", {key: to_numpy(getattr(result, key)) for key in keys}, result.t, layout
            )
        with closing(Board(folder)) as board:
            for name, result in (("estimate", self.estimate), ("forecast", self.forecast)):
                shown = instants(len(result.t), layout)
                board.figure(name, field_figure({name: result.u[shown]}, result.t[shown], layout))
                board.figure(f"{name}_spread", field_figure({"spread": result.spread[shown]}, result.t[shown], layout))
            board.figure(
                "history", _history_chart(to_numpy(self.estimate.t), self._curves, to_numpy(self.estimate.lost))
            )
            board.figure("sensors", _sensor_chart(self.model, self.readings, self.estimate))
            counts = {"lost": to_numpy(self.estimate.lost), "members_failed": to_numpy(self.estimate.failed)}
            for tag, curve in ({tag: pair[0] for tag, pair in self._curves.items()} | counts).items():
                for step in evenly(len(curve), _MOST_STEPS):
                    if np.isfinite(curve[step]):
                        board.writer.add_scalar(f"estimate/{tag}", float(curve[step]), step)
            board.text("settings", text)
            board.warnings(self.warnings)
        write_metrics(folder, {"model": self.model.kind, "estimate": self._summary, **warning_entries(self.warnings)})

    def show(self, screen: Screen) -> None:
        summary, t = self._summary, self.estimate.t
        screen.say(
            f"Estimated {len(t):,} times from t = {t[0]:g} to {t[-1]:g} with {summary['members']} members, and "
            f"forecast to {self.forecast.t[-1]:g}. The last spread is {percent(summary['relative_spread'])} of the "
            f"field, the noise is {summary['noise']:.3g}, and the misfit is {summary['misfit']:.2g} where 1 is due."
        )
        for name, entry in summary["parameters"].items():
            screen.say(f"{name} = {entry['mean']:.6g} +- {entry['spread']:.2g}")
        screen.warnings(self.warnings)

    @cached_property
    def _curves(self) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
        """Series in time by name, each with its spread if it has one."""
        layout, estimate = self.model.layout, self.estimate

        def share(spread: Tensor, u: Tensor) -> Tensor:
            return (layout.energy(layout.pack(spread)) / layout.energy(layout.pack(u))).sqrt()

        relative = to_numpy(by_blocks(share, estimate.spread, estimate.u))
        columns = zip(
            self.model.parameter_names,
            to_numpy(estimate.parameters).T,
            to_numpy(estimate.parameter_spread).T,
            strict=True,
        )
        curves = {"relative_spread": (relative, None), "misfit": (to_numpy(estimate.misfit), None)}
        return curves | {f"parameter/{name}": (mean, spread) for name, mean, spread in columns}

    @cached_property
    def _summary(self) -> dict[str, Any]:
        estimate = self.estimate
        last = zip(
            self.model.parameter_names,
            estimate.parameters[-1].tolist(),
            estimate.parameter_spread[-1].tolist(),
            strict=True,
        )
        return {
            "times": len(estimate.t),
            "members": len(estimate.states),
            "relative_spread": finite(float(self._curves["relative_spread"][0][-1])),
            "misfit": float(estimate.misfit.nanmean()),
            "noise": math.sqrt(float(estimate.noise.square().nanmean())),
            "members_failed": int(estimate.failed.sum()),
            "times_lost": int(estimate.lost.sum()),
            "lost_from": next(iter(estimate.t[estimate.lost][:1].tolist()), None),
            "parameters": {name: {"mean": mean, "spread": spread} for name, mean, spread in last},
        }


@styled
def _history_chart(t: np.ndarray, curves: dict[str, tuple[np.ndarray, np.ndarray | None]], lost: np.ndarray) -> Figure:
    figure, axes = new_figure(len(curves), 1, 6.5, 1.7, sharex=True)
    for ax, (name, (values, spread)) in zip(axes[:, 0], curves.items(), strict=True):
        known = np.isfinite(values)
        ax.plot(t[known], values[known], color=_ESTIMATE, linewidth=1)
        if spread is not None:
            ax.fill_between(t, values - spread, values + spread, color=_ESTIMATE, alpha=0.25, linewidth=0)
        elif (values > 0).any():
            ax.set_yscale("log")
        if lost.any():
            ax.fill_between(t, 0, 1, lost, color=_LOST, alpha=0.25, transform=ax.get_xaxis_transform(), label="lost")
        ax.set_ylabel(name.replace("relative_", "relative ").removeprefix("parameter/"))
    axes[1, 0].axhline(1, color="0.4", linewidth=0.8)
    axes[-1, 0].set_xlabel("t")
    if lost.any():
        axes[0, 0].legend(fontsize=8)
    return figure


@styled
def _sensor_chart(model: Model, observations: Observations, estimate: Estimate) -> Figure:
    """The readings of a few sensors, and the estimate where they are. Complex ones show their real parts."""
    layout, sensors = model.layout, Sensors(model.layout, observations)
    active = (~sensors.values.isnan()).any(0).nonzero()[:, 0]
    chosen, rows = active[evenly(len(active), _MOST_SENSORS)], []
    for cycle in evenly(len(sensors), _MOST_STEPS):
        if (readings := sensors[cycle]) is not None:
            is_shown = torch.isin(readings.sensor, chosen) & (readings.channel < len(layout.names))
            mean, spread = (readings.of_channels(layout.pack(u[cycle])) for u in (estimate.u, estimate.spread))
            columns = [readings.sensor, readings.channel, 0 * mean + sensors.t[cycle], readings.values, mean, spread]
            rows.append(to_numpy(torch.stack(columns, 1)[is_shown]))
    table = np.concatenate([np.empty((0, 6)), *rows])
    figure, axes = new_figure(len(chosen), 1, 6.5, 1.7, sharex=True)
    for ax, sensor in zip(axes[:, 0], chosen.tolist(), strict=True):
        _, field, t, *scaled = table[table[:, 0] == sensor].T
        values, mean, spread = np.array(scaled) * np.take(layout.scales, field.astype(int))
        ax.plot(t, values, ".", color="0.2", markersize=3, label="readings")
        ax.plot(t, mean, color=_ESTIMATE, linewidth=1, label="estimate")
        ax.fill_between(t, mean - 2 * spread, mean + 2 * spread, color=_ESTIMATE, alpha=0.25, lw=0, label="two spreads")
        ax.set_ylabel(f"{listing(layout.names[int(i)] for i in np.unique(field))}, sensor {sensor}")
    axes[-1, 0].set_xlabel("t")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure
