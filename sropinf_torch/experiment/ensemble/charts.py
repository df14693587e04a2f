"""Charts of an ensemble. Each one shows the failed members too."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..show.charts import COLOURS, log_errors
from ..show.figures import new_figure, styled

_FAILED, _FINISHED = COLOURS[:2]
_MOST_PARAMETERS = 4


@styled
def history_chart(t: np.ndarray, spread: np.ndarray, count: np.ndarray, members: int) -> Figure:
    """The relative spread, above the number of members that it rests on."""
    figure, axes = new_figure(2, 1, 5.5, 2.0, sharex=True)
    above, below = axes[:, 0]
    above.plot(t, 100 * spread, color=_FINISHED)
    above.set(ylabel="spread (% of RMS)", ylim=(0, 110 * spread[np.isfinite(spread)].max(initial=0) or 1))
    below.step(t, count, where="post", color=_FINISHED, label="counted")
    if count.min() < members:
        below.fill_between(t, count, members, step="post", color=_FAILED, alpha=0.3, label="failed or ended")
    below.set(xlabel="t", ylabel="members", ylim=(0, 1.05 * members))
    below.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    below.legend(fontsize=8, loc="lower left")
    return figure


@styled
def member_chart(parameters: Mapping[str, np.ndarray], errors: np.ndarray | None, failed: np.ndarray) -> Figure:
    """Each member's error against its parameters or its number. Without errors, where members fail."""
    columns = list(parameters.items())[:_MOST_PARAMETERS] or [("member", np.arange(len(failed)))]
    labels = [f"{np.sum(~failed):,} finished", f"{np.sum(failed):,} failed"]
    figure, axes = new_figure(1, len(columns), 5.5 / len(columns) ** 0.4, 3.3, sharey=True)
    for ax, (name, values) in zip(axes[0], columns, strict=True):
        if errors is None:
            ax.hist([values[~failed], values[failed]], 20, stacked=True, color=[_FINISHED, _FAILED], label=labels)
        else:
            ax.plot(values[~failed], 100 * errors[~failed], ".", color=_FINISHED, label=labels[0])
            top = np.full(np.sum(failed), 0.97)
            ax.plot(values[failed], top, "x", color=_FAILED, transform=ax.get_xaxis_transform(), label=labels[1])
            log_errors(ax, errors)
        ax.set(xlabel=name, ylabel="members" if errors is None else "relative error (%)")
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=not parameters))
        ax.label_outer()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
