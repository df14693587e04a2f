"""Pictures of fields, and the look that all figures share."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec

import matplotlib
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from ...space.layout import Layout
from ...tensors import to_numpy

P = ParamSpec("P")
_MOST_PIXELS = 600  # along one axis of a panel; finer data is thinned
_MOST_FIELDS = 4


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
            texts = figure.findobj(matplotlib.text.Text)  # which makes the ticks
        for text in texts:
            if text.get_text():
                text.set_parse_math(text.get_text().startswith("$\\mathdefault"))
        return figure

    return wrapper


def new_figure(rows: int, columns: int, width: float, height: float, **shared: Any) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) axes, each about `width` by `height` inches."""
    figure = Figure((width * columns + 0.8, height * rows + 0.4), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


@styled
def field_figure(panels: Mapping[str, Tensor], t: Tensor, layout: Layout) -> Figure:
    """Trajectories (time, [field,] *space) side by side, on the colour scale of the first.

    In 1-D each is an x-t picture. In 2-D each is a row of four instants. Grey marks a failed forecast.
    """
    times, grid = to_numpy(t), [to_numpy(x) for x in layout.grid.x]
    fields = {
        title: to_numpy(u.abs() if u.is_complex() else u).reshape(len(t), -1, *layout.grid.shape)
        for title, u in panels.items()
    }
    names = [f"|{name}|" if layout.is_complex else name for name in layout.names[:_MOST_FIELDS]]
    instants = np.unique(np.linspace(0, len(t) - 1, 4).round().astype(int))
    if len(grid) == 1:
        figure, axes = new_figure(len(names), len(fields), 2.7, 3.3, sharex=True, sharey=True)
    else:
        figure, axes = new_figure(len(names) * len(fields), len(instants), 2.3, 2.3, sharex=True, sharey=True)
    for field, (name, block) in enumerate(zip(names, np.split(axes, len(names)), strict=True)):
        colours = _colours(next(iter(fields.values()))[:, field])
        for index, (title, u) in enumerate(fields.items()):
            if len(grid) == 1:
                mesh = _mesh(block[0, index], grid[0], times, u[:, field], colours)
                block[0, index].set(title=title, xlabel="x", ylabel="t")
                continue
            for ax, instant in zip(block[index], instants, strict=True):
                mesh = _mesh(ax, grid[0], grid[1], u[instant, field].T, colours)
                ax.set(title=f"t = {times[instant]:.4g}" if index == 0 else "", xlabel="x", ylabel=f"{title}\ny")
        figure.colorbar(mesh, ax=block, label=name, aspect=30)
    for ax in axes.flat:
        ax.label_outer()
    return figure


def _colours(u: np.ndarray) -> dict[str, Any]:
    finite = u[np.isfinite(u)]
    low, high = (finite.min(), finite.max()) if finite.size else (-1.0, 1.0)
    if min(-low, high) > 0.1 * (high - low):  # both signs matter, so zero is white
        high = max(-low, high)
        return {"cmap": matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.6"), "vmin": -high, "vmax": high}
    return {"cmap": matplotlib.colormaps["viridis"].with_extremes(bad="0.6"), "vmin": low, "vmax": high}


def _mesh(ax: Any, across: np.ndarray, up: np.ndarray, values: np.ndarray, colours: dict[str, Any]) -> Any:
    rows, columns = (slice(None, None, size // _MOST_PIXELS + 1) for size in values.shape)
    return ax.pcolormesh(across[columns], up[rows], values[rows, columns], shading="nearest", **colours)
