"""Aligning and compressing by blocks."""

import numpy as np
import pytest
import torch
import toys
from toys import TAU, Counted, bump, close, points, tensor, times

import sropinf_torch as sr
from sropinf_torch import tensors
from sropinf_torch.learn.reduce.compress import Compressor, merged
from sropinf_torch.modelfile import read_record
from sropinf_torch.space.snapshots import stored


@pytest.fixture
def small_blocks(monkeypatch):
    return lambda: monkeypatch.setitem(vars(tensors)["_BLOCK_VALUES"], True, 200)


def lazily(data):
    t = [row[:count] for row, count in zip(data.timetable.times, data.counts, strict=True)]
    return stored(Counted(data.store), t, data.grid, data.parameters)


def compressed(rows, room, precision=1e-14):
    compressor = Compressor(rows.shape[1], room, (precision * rows.norm(dim=1)) ** 2)
    for block in rows.split(7):
        compressor.add(block, tensor(1.0))
    return compressor.result()


def smooth_rows(sizes, count=300, values=200):
    """Each row is close to the last, so that new directions show up faintly at first."""
    waves = torch.cos(times(3, count)[:, None] * (1 + times(len(sizes) - 1, len(sizes))))
    return waves * tensor(sizes) @ tensor(np.random.default_rng(0).standard_normal((len(sizes), values)))


@pytest.mark.parametrize("parts", [1, 3])
def test_compression_keeps_weak_modes_and_stops_at_rounding_error(small_blocks, parts):
    small_blocks()
    rows = smooth_rows(np.logspace(0, -11, 23))
    found = merged([compressed(part, 64) for part in rows.chunk(parts)], 64)
    assert len(found.vectors) == 23
    close(found.coordinates @ found.vectors, rows, 1e-13)
    close(found.vectors @ found.vectors.T, np.eye(23), 1e-13)
    np.testing.assert_allclose(found.coordinates.norm(dim=0), torch.linalg.svdvals(rows)[:23], rtol=1e-4)


def test_single_precision_leaves_no_coordinates_of_its_rounding(small_blocks):
    small_blocks()
    rows = smooth_rows(np.logspace(0, -4, 6))
    found = compressed(rows.float().double(), 64, 2.0**-24)
    assert len(found.vectors) <= 8
    close(found.coordinates @ found.vectors, rows, 2e-7)


def test_without_room_the_strong_modes_stay_and_the_rest_is_accounted_for(small_blocks):
    small_blocks()
    rows = smooth_rows(np.logspace(0, -1, 5)) + 1e-3 * tensor(np.random.default_rng(1).standard_normal((300, 200)))
    found = compressed(rows, 32)
    assert len(found.vectors) == 16
    close(found.coordinates.norm(dim=0)[:5], torch.linalg.svdvals(rows)[:5], 1e-7)
    close(found.lost, rows.square().sum(1) - found.coordinates.square().sum(1), 1e-6)
    assert (rows - found.coordinates @ found.vectors).norm() < torch.linalg.svdvals(rows)[5:].norm()


@pytest.mark.parametrize("template", [2, "first"])
def test_lazy_data_in_small_blocks_gives_the_model_of_data_in_memory(small_blocks, template):
    t = torch.cat([times(1, 21), 3 + times(1, 21)])[:, None]  # the gap hides whole turns
    runs = [bump(points(48) - start - 4 * t) * torch.exp(-0.2 * t) for start in (0, 2.5)]
    data = sr.Snapshots([runs[0], runs[1][:35]], [t[:, 0], t[:35, 0]], TAU)
    whole = sr.fit(data, 1, 1e-12, template=template)
    small_blocks()
    streamed = sr.fit(lazily(data), 1, 1e-12, template=template)
    close(streamed.modes, whole.modes, 1e-12)
    close(streamed.weights, whole.weights, 1e-9)
    assert streamed.report["speed"] == pytest.approx([4.0])


def test_a_file_gives_the_same_search_streamed_as_in_memory(tmp_path):
    data = toys.box((True, False, True))
    data.to_xarray().astype("float32").to_netcdf(tmp_path / "box.nc")
    whole, streamed = (sr.fit(sr.load_snapshots(tmp_path / "box.nc", lazy=lazy)) for lazy in (False, True))
    assert streamed.rank == whole.rank == 2
    close(*(model.predict(data.u[:, 0], data.t).u for model in (streamed, whole)), 1e-9)


def test_a_search_reads_a_snapshot_three_times_however_many_candidates_it_tries():
    t = times(4, 2500)[:, None]
    data = lazily(sr.Snapshots(bump(points(32) - 2 * t) * torch.exp(-0.2 * t), t[:, 0], TAU))
    assert sr.fit(data).report["trusted"]
    assert np.median(np.bincount([time for _, time in data.store.seen])) == 3


def test_blank_snapshots_of_lazy_data_are_left_out_of_the_fit_and_the_mean():
    data = toys.channel()
    u = data.u.clone()
    u[0, 7] = 0
    with pytest.warns(sr.ReliabilityWarning, match="left out 1 snapshot"):
        model = sr.fit(lazily(sr.Snapshots(u, data.t, grid=data.grid)), 2, 1e-12)
    close(model.time_mean, u[0].sum(0) / 60, 1e-13)
    assert model.report["training_error"] < 1e-5


@pytest.mark.parametrize(
    ("periodic", "template"),
    [
        ((True, True, True), "auto"),
        ((True, True, True), [[2, 1, 0], [0, 1, 0], [0, 0, 1]]),
        ((True, True, True), "first"),
        ((True, False, True), "auto"),
        ((False, True, False), "auto"),
    ],
)
def test_a_wave_in_three_dimensions_is_learned_saved_and_labelled(tmp_path, periodic, template):
    data = toys.box(periodic)
    sr.fit(data, 2, 1e-14, template=template).save(tmp_path / "model")
    model = sr.load_model(tmp_path / "model")
    assert read_record(tmp_path / "model").version == 2
    assert model.report["speed"] == pytest.approx(
        [c for c, wraps in zip((1, -0.5, 0.3), periodic, strict=True) if wraps], abs=1e-6
    )
    move = tensor([0.4, 1.0, -2.0][: model.shifts]).squeeze()
    forecast = model.predict(data.grid.shift(data.u[:, 0], move), data.t)
    close(forecast.u, data.grid.shift(data.u, move), 1e-5)
    assert ("shift_z" in forecast.to_xarray().coords) == periodic[2]


def test_rows_of_zeros_get_one_vector():
    found = compressed(tensor(np.zeros((9, 5))), 8)
    assert found.coordinates.tolist() == [[0.0]] * 9 and float(found.vectors.norm()) == pytest.approx(1)
