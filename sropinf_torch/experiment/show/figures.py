"""Pictures of fields, and the look that all figures share."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from ...numerals import percent
from ...space.grid import Grid
from ...space.layout import Layout
from ...tensors import to_numpy

P = ParamSpec("P")
_MOST_PIXELS = 600  # along one axis of a panel; finer data is thinned
_MOST_FIELDS = 4
_BAND_HEIGHT = 2.0  # in inches, for each field
_MOST_DOTS = 20_000
_DOTS_AREA = 30_000  # in square points: about twice a panel, so that the dots leave few gaps
_MOST_VALUES = 2**22


@contextmanager
def house_style() -> Iterator[None]:
    """Matplotlib's defaults in place of the user's matplotlibrc, which acts on making, drawing and saving alike."""
    with matplotlib.style.context(["default", {"axes.titlesize": 10}]):
        yield


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Labels stay plain text, since names come from users' files. No global setting changes."""

    @wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with house_style():
            figure = draw(*args, **kwargs)
            scaled = [axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis) if axis.get_scale() != "linear"]
            powers = {label for axis in scaled for label in axis.get_ticklabels(which="both")}
            texts = figure.findobj(matplotlib.text.Text)  # which makes the ticks
        for text in texts:
            if text.get_text():
                text.set_parse_math(text in powers)
        return figure

    return wrapper


def new_figure(rows: int, columns: int, width: float, height: float, **shared: Any) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) axes, each about `width` by `height` inches."""
    figure = _blank(width * columns, height * rows)
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def _blank(width: float, height: float) -> Figure:
    return Figure((width + 0.8, height + 0.4), dpi=110, layout="constrained")


def is_line(grid: Grid) -> bool:
    return len(grid.shape) == 1 and grid.positions is None


def scatter(ax: Any, grid: Grid, values: np.ndarray, **colours: Any) -> Any:
    """Draw a list of points as dots, seen along the direction in which it is thinnest."""
    assert grid.positions is not None
    positions = to_numpy(grid.positions)
    across, up = np.sort(np.argsort(-np.ptp(positions, axis=0), kind="stable")[:2])
    part = slice(None, None, len(values) // _MOST_DOTS + 1)
    size = np.clip(_DOTS_AREA / len(values[part]), 1, 30)
    ax.set(xlabel="xyz"[across], ylabel="xyz"[up])
    return ax.scatter(*positions[part, [across, up]].T, size, values[part], lw=0, plotnonfinite=True, **colours)


def instants(count: int, layout: Layout) -> list[int]:
    """Which of so many times `field_figure` shows, so that no more need be read or decoded."""
    most = min(_MOST_PIXELS, max(2, _MOST_VALUES // math.prod(layout.shape))) if is_line(layout.grid) else 4
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


@styled
def field_figure(
    panels: Mapping[str, Tensor], t: Tensor, layout: Layout, band: tuple[float, np.ndarray] | None = None
) -> Figure:
    """Trajectories (time, [field,] *space) side by side, on the colour scale of the first. Grey marks a failure.

    In 1-D each is an x-t picture. In 2-D, or on a list of points, each is a row of four instants.
    In 3-D it is a row of slices. A `band` is a level with the first trajectory's half-widths (time, [field]).
    """
    shown, grid = instants(len(t), layout), [to_numpy(x) for x in layout.grid.x]
    times = to_numpy(t[shown])
    fields = {
        title: to_numpy(u[shown].abs() if u.is_complex() else u[shown]).reshape(len(shown), -1, *layout.grid.shape)
        for title, u in panels.items()
    }
    names = [f"|{name}|" if layout.is_complex else name for name in layout.names[:_MOST_FIELDS]]
    if is_line(layout.grid):
        rows, columns, size = len(names), len(fields), (2.7, 3.3)
    else:
        rows, columns = len(names) * len(fields), len(shown) if len(grid) < 3 else 4
        size = 2.3, 2.3 if len(grid) < 3 else 1.8
    figure = _blank(
        size[0] * (columns if band is None else max(columns, 2)),
        size[1] * rows + _BAND_HEIGHT * len(names) * bool(band),
    )
    home: Any = figure
    if band is not None:
        home, below = home.subfigures(2, height_ratios=(size[1] * rows, _BAND_HEIGHT * len(names)))
        _draw_band(below, to_numpy(next(iter(panels.values()))[shown]), times, layout, band[0], band[1][shown])
    axes = home.subplots(rows, columns, squeeze=False, sharex=is_line(layout.grid), sharey=is_line(layout.grid))
    for field, (name, block) in enumerate(zip(names, np.split(axes, len(names)), strict=True)):
        first = next(iter(fields.values()))[:, field]
        colours = _colours(first)
        for index, (title, u) in enumerate(fields.items()):
            if layout.grid.positions is not None:
                for ax, time, values in zip(block[index], times, u[:, field], strict=True):
                    mesh = scatter(ax, layout.grid, values, **colours)
                    ax.set(title=f"t = {time:.4g}" * (index == 0), ylabel=f"{title}\n{ax.get_ylabel()}")
                continue
            if len(grid) == 1:
                mesh = _mesh(block[0, index], grid[0], times, u[:, field], colours)
                block[0, index].set(title=title, xlabel="x", ylabel="t")
                continue
            for ax, (caption, plane, where) in zip(block[index], _views(first, times, grid), strict=True):
                mesh = _mesh(ax, grid[plane[0]], grid[plane[1]], u[:, field][where].T, colours)
                across, up = ("xyz"[axis] for axis in plane)
                ax.set(
                    title=caption * (index == 0),
                    xlabel=across,
                    ylabel=f"{title}\n{up}" if ax is block[index, 0] else up,
                )
        home.colorbar(mesh, ax=block, label=name, aspect=30)
    for ax in axes.flat if len(grid) < 3 else ():
        ax.label_outer()
    return figure


def _draw_band(home: Any, u: np.ndarray, t: np.ndarray, layout: Layout, level: float, widths: np.ndarray) -> None:
    """Draw each field of u (time, [field,] *space) with its band, at the point where it varies most."""
    u, widths = u.real.reshape(len(t), len(layout.names), -1), widths.reshape(len(t), -1)
    names = layout.names[:_MOST_FIELDS]
    for field, ax in enumerate(home.subplots(len(names), squeeze=False, sharex=True)[:, 0]):
        point = int(np.ma.masked_invalid(u[:, field]).std(0).filled(-1).argmax())
        values, place = u[:, field, point], np.unravel_index(point, layout.grid.shape)
        where = ", ".join(
            f"{name} = {float(x[i]):.4g}" for name, x, i in zip("xyz", layout.grid.x, place, strict=False)
        )
        ax.fill_between(t, values - widths[:, field], values + widths[:, field], color="#56B4E9", alpha=0.4, lw=0)
        ax.plot(t, values, color="#0072B2")
        where = where if layout.grid.positions is None else f"point {point}"
        ax.set(title=f"The first member at {where}, with its {percent(level)} band", xlabel="t")
        ax.set_ylabel(f"Re {names[field]}" if layout.is_complex else names[field])
        ax.label_outer()


def _views(u: np.ndarray, times: np.ndarray, grid: list[np.ndarray]) -> list[tuple[str, tuple[int, int], tuple]]:
    """Each picture's caption, axes and index into u (time, *space). Slices cross where the field varies most."""
    if len(grid) == 2:
        return [(f"t = {time:.4g}", (0, 1), (i,)) for i, time in enumerate(times)]
    views = []
    for i, normal in ((0, 2), (-1, 2), (-1, 1), (-1, 0)):
        at, plane = liveliest(u[i], normal), tuple(axis for axis in range(3) if axis != normal)
        place = grid[normal][at] if abs(grid[normal][at]) > 1e-9 * np.ptp(grid[normal]) else 0
        caption = f"t = {times[i]:.4g}, {'xyz'[normal]} = {place:.3g}"
        views.append((caption, (plane[0], plane[1]), (i, *[slice(None)] * normal, at)))
    return views


def liveliest(u: np.ndarray, normal: int) -> int:
    """The slice across this axis in which the field varies most. The middle one may well be a node."""
    return int(np.nan_to_num(np.moveaxis(u, normal, 0)).reshape(u.shape[normal], -1).std(1).argmax())


def _colours(u: np.ndarray) -> dict[str, Any]:
    finite = u[np.isfinite(u)]
    low, high = (finite.min(), finite.max()) if finite.size else (-1.0, 1.0)
    if min(-low, high) > 0.1 * (high - low):  # both signs matter, so zero is white
        high = max(-low, high)
        return {"cmap": matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.6"), "vmin": -high, "vmax": high}
    return {"cmap": matplotlib.colormaps["viridis"].with_extremes(bad="0.6"), "vmin": low, "vmax": high}


def _mesh(ax: Any, across: np.ndarray, up: np.ndarray, values: np.ndarray, colours: dict[str, Any]) -> Any:
    rows, columns = (slice(None, None, size // _MOST_PIXELS + 1) for size in values.shape)
    across, up, values = across[columns], up[rows], values[rows, columns]
    if min(values.shape) < 2:
        return ax.pcolormesh(across, up, values, shading="nearest", **colours)
    # An image is drawn many times faster than a mesh of as many cells.
    return ax.pcolorfast(_edges(across), _edges(up), values[np.argsort(up)][:, np.argsort(across)], **colours)


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return the rising edges of cells that meet halfway between these centres."""
    padded = np.pad(np.sort(centres), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
