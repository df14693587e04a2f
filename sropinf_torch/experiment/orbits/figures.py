"""Pictures of each solution, and of all of them over the data."""

from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure

from ...errors import collecting_warnings
from ...model.base import Model
from ...orbits.flow import Flow
from ...orbits.orbit import Orbit
from ...rom.template import Template
from ...space.snapshots import Snapshots, read_rows, sample_rows
from ...tensors import to_numpy
from ..show.charts import COLOURS
from ..show.figures import field_figure, new_figure, styled

_MOST_DOTS, _MOST_LABELS = 4000, 30
_JUMP = 4  # A step this many times the orbit's mean is a change of alignment, and is left undrawn.


def _label(orbit: Orbit, number: int) -> str:
    return f"{number}: {orbit.kind}" + ("" if orbit.period is None else f", period {orbit.period:.5g}")


@styled
def orbit_figure(model: Model, orbit: Orbit, number: int) -> Figure:
    """The solution as it is, and in the frame that moves at its mean speed."""
    layout, panels = model.layout, {"fixed frame": orbit.u}
    if orbit.kind not in ("equilibrium", "periodic orbit"):
        frame = Template(layout, symmetries=orbit.symmetries)
        panels["moving frame"] = layout.restore(frame.move(layout.centre(orbit.u), -orbit.t[:, None] * orbit.speed))
    figure = field_figure(panels, orbit.t, layout)
    figure.suptitle(_label(orbit, number), fontsize=10)
    return figure


@styled
def portrait(model: Model, orbits: Sequence[Orbit], data: Snapshots | None) -> Figure:
    """The solutions over the data, along the leading principal components of the aligned snapshots.

    A model with no frame of its own has its fields matched to the first solution. That alignment can jump, so the
    second panel then shows the Fourier amplitudes, which need none.
    """
    parts = [orbit.u[:1] if orbit.period is None else orbit.u for orbit in orbits]
    parts += [] if data is None else [read_rows(data, sample_rows(data, _MOST_DOTS))]
    with collecting_warnings(silent=True):
        states = [model.encode(u) for u in parts]
    flow = Flow(model, torch.cat(states), None)
    points = [y[:, : flow.size] for y in states]
    aligned = [flow.move(x, flow.align(x, points[0][:1].expand_as(x))) for x in points]
    second = (
        ("Fourier amplitudes", list(map(flow.invariants, points)), 1) if flow.free else ("aligned frame", aligned, 2)
    )
    figure, panels = new_figure(1, 2, 4.0, 3.6 + 0.06 * min(len(orbits), _MOST_LABELS))
    for ax, (title, view, up) in zip(panels[0], (("aligned frame", aligned, 1), second), strict=True):
        cloud = torch.cat(view) if data is None else view[-1]
        axes = torch.linalg.svd(cloud - cloud.mean(0), full_matrices=False)[2][:3] * flow.spread / flow.scale
        paths = [to_numpy(torch.nn.functional.pad((x - cloud.mean(0)) @ axes.T, (0, 3)))[:, [0, up]] for x in view]
        if data is not None:
            ax.plot(*paths[-1].T, ".", color="0.75", markersize=2, label="data")
        for number, orbit in enumerate(orbits):
            steps = to_numpy(view[number].diff(dim=0).norm(dim=1))
            path = np.insert(paths[number], np.flatnonzero(steps * len(steps) > _JUMP * steps.sum()) + 1, np.nan, 0)
            turn, colour = divmod(number, len(COLOURS))
            style = "osD^"[turn % 4] if orbit.period is None else ("-", "--", ":", "-.")[turn % 4]
            label = _label(orbit, number) if number < _MOST_LABELS else None
            ax.plot(*path.T, style, color=COLOURS[colour], lw=0.9, label=label, zorder=2 + (orbit.period is None))
        ax.set(title=title, xlabel="principal component 1", ylabel=f"principal component {up + 1}")
    legend = panels[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=3, fontsize=7, frameon=False)
    return figure
