"""Charts of shifts, errors, the basis and the search."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from ...model.skill import Skill
from ...rom.model import ReducedModel
from ...space.clock import Clock
from ...tensors import to_numpy
from ..scores import Score
from .figures import is_line, liveliest, new_figure, scatter, styled

Scores = Mapping[str, Mapping[str, Score]]  # by model, then by split

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#B8A800", "#000000")
_DASHES = ("-", "--", "-.", ":")


@styled
def shift_chart(
    t: np.ndarray, truth: np.ndarray, shifts: Mapping[str, np.ndarray | None], symmetries: tuple[str, ...]
) -> Figure:
    """c(t) as (time, shift). A model without shifts has None, and keeps its colour."""
    figure, axes = new_figure(1, truth.shape[1], 6.5 / truth.shape[1] ** 0.5, 3.3)
    for axis, ax in enumerate(axes[0]):
        ax.plot(t, truth[:, axis], color="0.75", linewidth=4, label="data")
        for index, (name, shift) in enumerate(shifts.items()):
            if shift is not None:
                label = name + ("" if np.isfinite(shift).all() else " (failed)")
                ax.plot(t, shift[:, axis], _DASHES[index % 4], color=COLOURS[index], linewidth=1.2, label=label)
        margin = 0.3 * np.ptp(truth[:, axis]) + 1e-9 * (np.abs(truth[:, axis]).max() or 1)
        ax.set(
            xlabel="t", ylabel="phase (radians)" if symmetries[axis] == "phase" else f"shift along {symmetries[axis]}"
        )
        ax.set_ylim(truth[:, axis].min() - margin, truth[:, axis].max() + margin)
    axes[0, 0].legend(fontsize=8)
    return figure


@styled
def error_bands(scores: Scores, times: Mapping[str, np.ndarray]) -> Figure:
    """The mean cumulative error and its range, for each split in `times`. The mean ends at the first failure."""
    figure, axes = new_figure(1, len(times), 4.4, 3.4, sharey=True)
    for ax, (split, t) in zip(axes[0], times.items(), strict=True):
        for index, (name, by_split) in enumerate(scores.items()):
            score = by_split[split]
            curves = np.where(np.isfinite(score.cumulative), 100 * score.cumulative, np.nan)[:, : len(t)]
            failed = score.summary()["failed"]
            label = name + (f" ({failed} of {len(curves)} failed)" if failed else "")
            ax.plot(t, curves.mean(0), _DASHES[index % 4], color=COLOURS[index], label=label)
            ax.fill_between(t, np.fmin.reduce(curves), np.fmax.reduce(curves), color=COLOURS[index], alpha=0.2, lw=0)
        ax.set(title=split, xlabel="t", ylabel="cumulative relative error (%)")
        ax.legend(fontsize=8)
        ax.label_outer()
    log_errors(
        axes[0, 0],
        np.concatenate([s[split].cumulative[:, 1:].ravel() for s in scores.values() for split in times]),
    )
    return figure


@styled
def error_boxes(scores: Scores) -> Figure:
    """Each split's errors. Failures are counted along the top."""
    splits = list(next(iter(scores.values())))
    figure, axes = new_figure(1, 1, max(5.5, 1.1 * len(splits)), 3.8)
    ax, width = axes[0, 0], 0.8 / len(scores)
    for index, by_split in enumerate(scores.values()):
        for place, score in enumerate(by_split.values()):
            x, finished = place - 0.4 + width * (index + 0.5), 100 * score.errors[np.isfinite(score.errors)]
            if len(finished) > 4:
                style = {"boxprops": {"facecolor": COLOURS[index]}, "medianprops": {"color": "black"}}
                ax.boxplot(
                    finished,
                    positions=[x],
                    widths=0.8 * width,
                    patch_artist=True,
                    manage_ticks=False,
                    **style,
                )
            else:
                ax.plot([x] * len(finished), finished, "o", color=COLOURS[index])
            if failed := len(score.errors) - len(finished):
                where = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "top", "rotation": 90}
                ax.text(x, 0.98, f"{failed} failed", color=COLOURS[index], **where)
    ax.set(
        xticks=range(len(splits)),
        xticklabels=splits,
        xlim=(-0.5, len(splits) - 0.5),
        ylabel="relative error (%)",
    )
    log_errors(ax, np.concatenate([score.errors for by_split in scores.values() for score in by_split.values()]))
    handles = [Patch(color=colour, label=name) for name, colour in zip(scores, COLOURS, strict=False)]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, fontsize=8, frameon=False)
    return figure


@styled
def lead_chart(skills: Mapping[str, Skill], names: Sequence[str], where: str, clock: Clock | None) -> Figure:
    """Each model's error against the lead time. Its colour goes by its place among all the `names`."""
    figure, axes = new_figure(1, 1, 6.5, 3.5)
    ax, first = axes[0, 0], next(iter(skills.values()))
    ax.plot(first.leads, 100 * first.persistence, ":", color="0.3", label="persistence")
    ax.plot(first.leads, 100 * first.mean, color="0.7", linewidth=3, label="time mean")
    for name, skill in skills.items():
        is_sound = np.isfinite(skill.errors)
        label = name + ("" if is_sound.all() else f" (fails from {skill.leads[~is_sound][0]:.3g})")
        ax.plot(
            skill.leads,
            np.where(is_sound, 100 * skill.errors, np.nan),
            ".-",
            color=COLOURS[names.index(name)],
            label=label,
        )
    ax.set(
        xscale="log", xlabel="lead time" + (f" ({clock.unit})" if clock else ""), ylabel="error (% of the fluctuation)"
    )
    ax.set_title(f"Forecasts from several times in the {where} data")
    _plain_ticks(ax.xaxis, first.leads[-1] / first.leads[0])
    log_errors(ax, np.concatenate([first.persistence, first.mean, *(skill.errors for skill in skills.values())]))
    figure.legend(loc="outside right upper", fontsize=8, frameon=False)
    return figure


def log_errors(ax: Any, errors: np.ndarray) -> None:
    shown = 100 * errors[np.isfinite(errors) & (errors > 0)]
    low, high = (shown.min(), shown.max()) if len(shown) else (1.0, 100.0)
    ax.set_ylim(max(low, 1e-7 * high) / 2, 2 * high)
    ax.set_yscale("log")
    _plain_ticks(ax.yaxis, 4 * high / low)
    ax.grid(axis="y", alpha=0.3)


def _plain_ticks(axis: Any, ratio: float) -> None:
    """Label a log axis that spans this ratio as 0.2, 0.5, 1, and so on."""
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if ratio < 300 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())  # Minor ticks would take most of the time to draw.


@styled
def pod_chart(model: ReducedModel) -> Figure:
    """The spectrum, and the first modes of the first field."""
    amplitudes, grid = np.array(model.report["mode_amplitudes"]), [to_numpy(x) for x in model.layout.grid.x]
    amplitudes = amplitudes[: max(30, 2 * model.rank)]
    on_line = is_line(model.layout.grid)
    modes = to_numpy(model.basis.modes[: 5 if on_line else 3, 0])
    figure, axes = new_figure(1, 2 if on_line else 1 + len(modes), 4.2 if on_line else 3.0, 3.0)
    spectrum, *others = axes[0]
    numbers = np.arange(1, len(amplitudes) + 1)
    for part, colour, label in (
        (np.s_[: model.rank], COLOURS[0], "kept"),
        (np.s_[model.rank :], "0.7", "left out"),
    ):
        spectrum.semilogy(
            numbers[part], np.maximum(amplitudes[part] / amplitudes[0], 1e-17), ".", color=colour, label=label
        )
    spectrum.set(title="POD spectrum", xlabel="mode", ylabel="amplitude, relative to the first")
    spectrum.minorticks_off()
    spectrum.legend(fontsize=8)
    for index, mode in enumerate(modes):
        if on_line:
            others[0].plot(grid[0], mode, color=COLOURS[index], label=str(index + 1))
        elif model.layout.grid.positions is not None:
            scatter(others[index], model.layout.grid, mode, cmap="RdBu_r", vmin=-abs(mode).max(), vmax=abs(mode).max())
            others[index].set(title=f"mode {index + 1}")
        else:
            mode = mode if len(grid) == 2 else mode[..., liveliest(mode, 2)]
            others[index].pcolormesh(*grid[:2], mode.T, cmap="RdBu_r", vmin=-abs(mode).max(), vmax=abs(mode).max())
            others[index].set(title=f"mode {index + 1}", xlabel="x", ylabel="y")
    if on_line:
        others[0].set(title="leading modes", xlabel="x")
        others[0].legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


@styled
def search_chart(report: Mapping[str, Any], chosen: Sequence[float], rank: int) -> Figure:
    """The error at each pair of penalties for the chosen rank, and the best error at each rank."""
    figure, axes = new_figure(1, 2, 4.6, 3.7)
    left, right = axes[0]
    shape, shift, error = np.array(report["penalty_map"], dtype=float).T
    floor = min([*shape[shape > 0], *shift[shift > 0], 1.0]) / 100  # where a penalty of 0 is drawn
    x, y, sound = np.log10(np.maximum(shape, floor)), np.log10(np.maximum(shift, floor)), np.isfinite(error)
    left.plot(x[~sound], y[~sound], "x", color="0.7", markersize=3, label="failed")
    if sound.any():
        order = np.argsort(-error[sound])
        values = np.maximum(100 * error[sound][order], 1e-12)
        scale = LogNorm(values.min(), np.clip(values.max(), 3 * values.min(), 100 * values.min()))
        dots = left.scatter(x[sound][order], y[sound][order], 22, values, cmap="viridis_r", norm=scale)
        bar = figure.colorbar(dots, ax=left, label="error (%)", extend="max")
        _plain_ticks(bar.ax.yaxis, 100)
    left.plot(*np.log10(np.maximum(chosen[:2], floor)), "*", color="red", markersize=10, label="chosen")
    left.set(title=f"penalties at rank {rank}", xlabel="log10 shape penalty", ylabel="log10 shift penalty")
    left.legend(fontsize=8, loc="upper left", bbox_to_anchor=(0, -0.15), ncols=2, frameon=False)
    lines: dict[str, list[tuple[int, float]]] = {}
    for trial in report["ranks"]:
        words = [f"template {trial['template']}", *trial["symmetries"], *["smoothed"] * trial["smoothing"]]
        words += [f"degree {trial['degree']}", *["constant"] * trial["constant"], trial["augmentation"]]
        lines.setdefault(", ".join(filter(None, words)), []).append((trial["rank"], trial["error"]))
    leading = sorted(lines.items(), key=lambda line: min(error or np.inf for _, error in line[1]))
    for colour, (label, points) in zip(COLOURS, leading, strict=False):
        ranks, errors = np.array(points, dtype=float).T
        right.plot(ranks, 100 * errors, ".-", color=colour, label=label)
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    right.axvline(rank, color="red", linewidth=0.8)
    right.set(title=f"scored on: {report['validation']}", xlabel="rank", ylabel="best error (%)")
    log_errors(right, np.array([trial["error"] for trial in report["ranks"]], dtype=float))
    right.legend(fontsize=6)
    return figure
