import numpy as np
import pytest

from sropinf_torch.io.load import load_snapshots


@pytest.mark.parametrize("form", ["%.2f", "%.4f", "%.3g", "%g", "%.8g", "float32"])
@pytest.mark.parametrize("start", [0, -np.pi])
def test_rounded_coordinates_give_the_clean_grid_and_times(form, start, npz, wave):
    def rounded(values):
        return values.astype("f4") if form == "float32" else [float(form % value) for value in values]

    x, t = start + wave.x, np.arange(31) / 15
    data = load_snapshots(npz(u=wave.at(t, x), x=rounded(x), t=rounded(t)))
    np.testing.assert_allclose(data.grid.x[0], x, atol=1e-13)
    np.testing.assert_allclose(data.t, t, atol=1e-13)
    assert data.grid.length == (2 * np.pi,)


@pytest.mark.parametrize(
    "steps",
    [
        np.delete(np.arange(40), 17),
        np.delete(np.arange(40), np.s_[2::3]),
        np.linspace(0, 100, 41).round(),
        np.linspace(0, 1000, 41) + np.random.default_rng(0).uniform(0, 0.01, 41),
        np.array([0, 3, 7, 10]),
    ],
)
def test_truly_uneven_times_are_kept(steps, npz, wave):
    t = steps / 100
    assert load_snapshots(npz(u=wave.at(t, wave.x), x=wave.x, t=t)).t.tolist() == t.tolist()


def test_uneven_points_are_kept_and_need_their_period(npz, wave, refusal):
    x = wave.x + 0.2 * np.sin(wave.x)
    arrays = {"u": wave.at(wave.t, x), "x": x, "t": wave.t}
    assert "--length" in refusal(npz(**arrays))
    for data in (load_snapshots(npz(**arrays), length="2pi"), load_snapshots(npz(**arrays, L=2 * np.pi))):
        assert (data.grid.x[0].tolist(), data.grid.length) == (x.tolist(), (2 * np.pi,))


def test_a_stored_half_period_is_ignored_and_length_rescales_indices(npz, wave):
    wave.check(load_snapshots(npz(**wave.arrays, L=np.pi)))
    wave.check(load_snapshots(npz(u=wave.u, x=np.arange(32), t=wave.t), length=2 * np.pi))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_repeated_end_point_is_left_out(direction, noise, npz, wave):
    x = np.linspace(0, 2 * np.pi, 33)[::direction]
    path = npz(u=wave.at(wave.t, x) + np.random.default_rng(0).normal(0, noise, (12, 33)), x=x, t=wave.t)
    wave.check(load_snapshots(path), 1e-12 + 5 * noise)
    assert load_snapshots(path, endpoint=False).grid.shape == (33,)


def test_a_repeated_end_point_is_found_without_coordinates(npz, wave):
    path = npz(u=wave.at(wave.t, np.linspace(0, 2 * np.pi, 33)), t=wave.t)
    wave.check(load_snapshots(path, length=2 * np.pi))


@pytest.mark.parametrize(
    ("x", "points"),
    [
        (np.linspace(-20, 20, 64, endpoint=False), 64),
        (np.linspace(-20, 20, 64, endpoint=False) + 20 / 64, 64),
        (np.arange(-32, 32) * 0.7, 64),
        (np.linspace(-20, 20, 65), 64),
    ],
)
def test_coordinates_decide_the_end_point_of_a_pulse_that_is_zero_at_both_ends(x, points, npz, wave):
    u = np.maximum(1 - (x - wave.t[:, None]) ** 2 / 25, 0) ** 3
    assert load_snapshots(npz(u=u, x=x, t=wave.t)).grid.shape == (points,)


def test_a_field_symmetric_about_the_seam_keeps_both_ends(npz, wave):
    x = wave.x + np.pi / 32
    assert load_snapshots(npz(u=np.outer(1 + wave.t, np.cos(x)), x=x, t=wave.t)).grid.shape == (32,)


def test_coordinates_that_span_the_period_when_the_field_does_not_need_endpoint(npz, wave, refusal):
    path = npz(u=wave.u, x=np.linspace(0, 2 * np.pi, 32), t=wave.t)
    assert "--endpoint" in refusal(path, length="2pi")
    wave.check(load_snapshots(path, length="2pi", endpoint=False))


def test_two_periodic_axes_come_in_the_order_x_y(npz, wave, capsys):
    y = np.linspace(0, 4, 17)
    u = wave.u[..., None] * (2 + np.sin(np.pi * y / 2 + 1))
    data = load_snapshots(npz(w=u.T, x=wave.x, y=y, t=wave.t))
    assert data.grid.length == (2 * np.pi, 4)
    np.testing.assert_allclose(data.u[0], u[..., :-1])
    assert "y is periodic: 16 points" in capsys.readouterr().out


def test_a_square_plane_is_settled_by_equal_coordinates_or_a_meshgrid(npz, wave, refusal):
    u = wave.u[..., None] * (2 + np.sin(wave.x))
    np.testing.assert_allclose(load_snapshots(npz(u=u, x=wave.x, y=wave.x, t=wave.t)).u[0], u)
    assert "t,x,y or t,y,x" in refusal(npz(u=u, x=wave.x, y=2 * wave.x, t=wave.t))
    x, y = np.meshgrid(wave.x, 2 * wave.x)
    np.testing.assert_allclose(load_snapshots(npz(u=u.swapaxes(1, 2), X=x, Y=y, t=wave.t)).u[0], u)


@pytest.mark.parametrize("y", [np.cos(np.linspace(0, np.pi, 17)), np.linspace(-1, 1, 17)])
@pytest.mark.parametrize("profile", [lambda y: 1 - y**2, lambda y: 2 + y])
def test_the_axis_across_a_channel_is_bounded(y, profile, npz, wave):
    u = wave.u[..., None] * profile(y)
    data = load_snapshots(npz(u=u, x=wave.x, z=y, t=wave.t))
    assert data.grid.length == (2 * np.pi, None)
    assert load_snapshots(npz(u=u, x=wave.x, z=y, t=wave.t), endpoint=False).grid.length == data.grid.length
    np.testing.assert_allclose(data.u[0], u)
    np.testing.assert_allclose(data.grid.x[1], y)


def test_length_and_weights_set_a_bounded_axis(npz, wave, refusal):
    y, w = np.arange(8.0), np.arange(1.0, 9)
    path = npz(u=wave.u[..., None] * np.ones(8), x=wave.x, y=y, t=wave.t, w=w)
    data = load_snapshots(path, length=(2 * np.pi, None), weights="w")
    np.testing.assert_allclose(data.grid.weights.sum(0), w / w.sum())
    assert "must be a pair" in refusal(path, length=1)


def test_any_or_all_axes_can_be_declared_bounded(npz, wave):
    line = load_snapshots(npz(**wave.arrays), length="null").grid
    assert line.length == (None,) and line.x[0].tolist() == wave.x.tolist()
    path = npz(u=wave.u[..., None] * np.ones(8), x=wave.x, y=np.arange(8), t=wave.t, w=np.arange(1, 9))
    for length in ("none", (None, None)):
        grid = load_snapshots(path, length=length, weights="w").grid
        assert grid.length == (None, None)
        np.testing.assert_allclose(grid.weights.sum(0), np.arange(1, 9) / 36)


def test_a_part_of_a_periodic_axis_is_bounded(npz, wave, refusal):
    u = wave.u[..., None] * (2 + np.sin(wave.x[::2]))
    path = npz(u=u, x=wave.x, y=wave.x[::2], t=wave.t)
    data = load_snapshots(path, y_range="pi,")
    assert data.grid.length == (2 * np.pi, None) and data.grid.x[1].tolist() == wave.x[16::2].tolist()
    np.testing.assert_array_equal(data.u[0], u[..., 8:])
    assert load_snapshots(path, x_range=(0, 7)).grid.length == (2 * np.pi, 2 * np.pi)
    assert "correct x_range (--x-range)" in refusal(path, x_range="8,9")
    bare = load_snapshots(npz(u=wave.u, t=wave.t), length=32 * 3, x_range="6,12")
    assert bare.grid.x[0].tolist() == [6, 9, 12]


X, T = np.arange(64) / 64, np.linspace(0, 4, 50)[:, None]
WITH_ENDS = {
    "walls": np.sin(np.pi * X * 64 / 63) * np.cos(3 * T),
    "front": np.tanh((X - 0.3 - 0.1 * T) / 0.05),
    "growing wave": X**2 * np.sin(9 * X - 5 * T),
    "lively middle": (0.15 + np.sin(np.pi * X) ** 2) * np.sin(15 * X - 5 * T),
}
PERIODIC = {
    "pulse with tails": 1 / np.cosh((X - 0.3 - 0.1 * T) / 0.05),
    "rounded period": np.sin(3 * 6.28 * X - T),
    "shock at the seam": np.tanh(8 * np.sin(2 * np.pi * X)) * np.exp(-T / 4),
    "square wave": ((X - 0.37 * T) % 1 < 0.3) + 1.0,
    "uncorrelated": np.random.default_rng(1).normal(size=(50, 64)),
}


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("kind", WITH_ENDS | PERIODIC)
def test_an_axis_is_bounded_where_the_field_does_not_continue(kind, noise, npz, capsys):
    u = (WITH_ENDS | PERIODIC)[kind] + np.random.default_rng(0).normal(1e3, noise, (50, 64))
    path = npz(u=u, x=X, t=T)
    assert load_snapshots(path).grid.length == ((None,) if kind in WITH_ENDS else (1,))
    assert ("if it is periodic, set length" in capsys.readouterr().out) == (kind in WITH_ENDS)
    assert load_snapshots(path, length=1).grid.length == (1,)


@pytest.mark.parametrize(
    ("name", "x", "period"),
    [
        ("lat", np.linspace(-90, 90, 37), None),
        ("x", np.arange(7.0), None),
        ("lon", np.arange(20) * 5.0, None),
        ("lon", np.arange(6) * 60.0, 360),
        ("x", np.cos(np.linspace(0, np.pi, 17)), None),
    ],
)
def test_names_and_points_can_tell_that_an_axis_has_ends(name, x, period, npz, wave):
    u = np.outer(1 + wave.t, np.sin(np.linspace(0, np.pi, len(x))) ** 2)
    grid = load_snapshots(npz(u=u, t=wave.t, **{name: x})).grid
    assert (grid.length, grid.shape) == ((period,), x.shape)
