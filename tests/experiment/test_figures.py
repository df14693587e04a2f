from contextlib import closing

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sropinf_torch as sr
from sropinf_torch.experiment.scores import Score
from sropinf_torch.experiment.show.board import Board
from sropinf_torch.experiment.show.charts import pod_chart
from sropinf_torch.experiment.show.figures import field_figure
from sropinf_torch.space.layout import Layout

T, X = np.arange(12) * 0.1, np.arange(16) * np.pi / 8
U = np.exp(-T[:, None]) * np.sin(X) + np.exp(-9 * T[:, None]) * np.cos(2 * X)


def test_a_name_stays_text_whatever_it_starts_with():
    name = "$\\mathdefault{$"
    data = sr.Snapshots(U, T, 2 * np.pi, field_names=[name])
    figure = field_figure({name: data.u[0]}, data.t, Layout.of(data))
    FigureCanvasAgg(figure).draw()
    assert figure.axes[-1].get_ylabel() == name


def test_a_list_of_points_is_drawn_at_its_positions_and_powers_of_ten_as_math():
    positions = np.column_stack([np.cos(X), 0 * X, np.sin(X)])
    data = sr.Snapshots(U, T, grid=sr.Grid(16, None, positions=positions))
    fields = field_figure({"truth": data.u[0], "failed": data.u[0] * torch.nan}, data.t, Layout.of(data))
    modes = pod_chart(sr.fit(data, 2, 1e-10, degree=1))
    for ax in (fields.axes[0], fields.axes[7], modes.axes[1]):
        np.testing.assert_array_equal(ax.collections[0].get_offsets(), positions[:, ::2])
    np.testing.assert_array_equal(fields.axes[3].collections[0].get_array(), U[-1])
    FigureCanvasAgg(modes).draw()
    assert all(label.get_parse_math() for label in modes.axes[0].get_yticklabels())


def test_errors_that_differ_only_by_rounding_get_a_histogram(tmp_path):
    errors = np.array([[0.1], [np.nextafter(0.1, 1)]])
    with closing(Board(tmp_path)) as board:
        board.scores("model", "test", Score(errors, errors, errors[:, 0], errors[:, 0], np.zeros(2), np.zeros(2)))
    assert EventAccumulator(str(tmp_path)).Reload().Histograms("errors/model/test")[0].histogram_value.num == 2
