import subprocess
import sys

import numpy as np
import pytest
import yaml

from sropinf_torch.errors import InputError, ReliabilityWarning
from sropinf_torch.experiment.config.cli import Parser, overrides
from sropinf_torch.experiment.config.schema import Data
from sropinf_torch.experiment.config.values import parse_yaml
from sropinf_torch.io.load import load_snapshots, read_snapshots
from sropinf_torch.io.read_options import ReadOptions


def test_what_was_taken_is_printed_unless_quiet(npz, wave, capsys):
    path = npz(**wave.arrays)
    load_snapshots(path, quiet=True)
    _, notes = read_snapshots(path, ReadOptions())
    assert capsys.readouterr().out == ""
    load_snapshots(path)
    assert capsys.readouterr().out.splitlines() == notes
    assert notes[0] == f"{path}: field u (12 x 32) with axes t,x"


def test_names_from_the_file_cannot_drive_the_terminal(npz, wave, capsys):
    load_snapshots(npz(**{"\x1b[2J\nu": wave.u}, x=wave.x, t=wave.t))
    assert r"field \x1b[2J\nu" in capsys.readouterr().out


def test_vectors_singletons_byte_order_and_meshgrids_change_nothing(npz, wave):
    wave.check(load_snapshots(npz(U=wave.u.T[None, :, None].astype(">f8"), X=wave.x[None], tt=wave.t[:, None])))
    t, x = np.meshgrid(wave.t, wave.x)
    wave.check(load_snapshots(npz(u=wave.u.T, X=x, T=t)))


def test_a_square_array_needs_axes(npz, wave, refusal):
    t = np.arange(32) * 0.1
    path = npz(u=wave.at(t, wave.x).T, x=wave.x, t=t)
    assert "set axes (--axes) to t,x or x,t" in refusal(path)
    np.testing.assert_allclose(load_snapshots(path, axes="x,t").u[0], wave.at(t, wave.x))


def test_a_bare_array_needs_axes_and_takes_length_and_dt(tmp_path, wave, refusal, capsys):
    np.save(path := tmp_path / "u.npy", wave.u.T)
    assert all(flag in refusal(path) for flag in ("--axes", "--length", "--dt"))
    wave.check(load_snapshots(path, axes="x,t", length="2pi", dt=0.1))
    assert load_snapshots(path, axes="x,t").t[-1] == 11
    assert "2 pi is taken" in capsys.readouterr().out
    assert "names 3 axes" in refusal(path, axes="trajectory,t,x")


def test_a_stored_dt_is_not_taken_for_the_spacing_of_snapshots(npz, wave, refusal):
    path = npz(u=wave.u, x=wave.x, dt=1e-4)
    assert "--dt" in refusal(path)
    wave.check(load_snapshots(path, dt=0.1))


def test_unusual_names_are_given_by_options(npz, wave, refusal):
    path = npz(a=wave.u, b=wave.x, c=wave.t)
    assert "--x" in refusal(path)
    assert "b (32)" in refusal(path, x="d")
    wave.check(load_snapshots(path, x="b", t="c"))


def test_two_candidate_fields_need_a_choice_and_can_both_be_taken(npz, wave, refusal):
    path = npz(**wave.arrays, T=2 * wave.u, matrix=np.eye(32))
    assert "any of u, T; set field (--field)" in refusal(path)
    wave.check(load_snapshots(path, field="T"), scales=[2])
    data = load_snapshots(path, field="T,u")
    assert data.field_names == ("T", "u")
    np.testing.assert_allclose(data.u[0], np.stack([2 * wave.u, wave.u], 1))


def test_an_outer_axis_holds_trajectories_and_an_inner_one_needs_axes(npz, wave, refusal):
    runs = np.stack([wave.u, 2 * wave.u, 3 * wave.u])
    for u in (runs, runs.T):
        wave.check(load_snapshots(npz(u=u, x=wave.x, t=wave.t)), scales=[1, 2, 3])
    path = npz(u=runs.swapaxes(0, 1), x=wave.x, t=wave.t)
    assert "t,trajectory,x or t,field,x" in refusal(path)
    assert load_snapshots(path, axes="t,field,x").field_names == ("u0", "u1", "u2")


def test_trajectories_have_their_own_times_and_may_be_padded(npz, wave):
    u, t = np.stack([wave.u, 2 * wave.u]), np.stack([wave.t, 2 * wave.t])
    u[1, 9:], t[1, 9:] = np.nan, np.nan
    data = load_snapshots(npz(u=u, x=wave.x, t=t))
    assert data.counts == (12, 9)
    np.testing.assert_allclose(data.t, t)


def test_several_files_are_trajectories_on_one_grid(npz, wave, refusal):
    first, closed = npz(**wave.arrays), np.linspace(0, 2 * np.pi, 33)
    data = load_snapshots([first, npz(v=wave.at(wave.t[:5], closed), x=closed, t=wave.t[:5] + 1)])
    assert data.counts == (12, 5)
    np.testing.assert_allclose(data.u[1, :5], wave.u[:5])
    assert "16 points" in refusal([first, npz(u=wave.u[:, ::2], x=wave.x[::2], t=wave.t)])
    assert "not those of" in refusal([first, npz(u=wave.u, x=2 * wave.x, t=wave.t)])


def test_supplied_derivatives_follow_the_field(npz, wave):
    flipped = {"u": wave.u.T[::-1], "x": wave.x[::-1], "t": wave.t}
    path = npz(**flipped, dudt=3 * flipped["u"])
    np.testing.assert_allclose(load_snapshots(path).dudt[0], 3 * wave.u)
    assert load_snapshots(path, dudt=False).dudt is None
    named = load_snapshots(npz(**flipped, rhs=3 * flipped["u"]), dudt="rhs")
    np.testing.assert_allclose(named.dudt[0], 3 * wave.u)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
def test_a_flattened_derivative_is_used_where_the_data_tells_its_order(order, npz, wave, refusal, capsys):
    t = wave.t + np.array([[0], [2], [5]])
    u, dudt = (np.stack([wave.at(row + lag, wave.x) for row in t]) for lag in (0, 1e-6))
    dudt = (dudt - u) / 1e-6
    data = load_snapshots(npz(u=u, x=wave.x, t=wave.t, u_t=dudt.transpose(order).reshape(-1, 1)))
    np.testing.assert_array_equal(data.dudt, dudt)
    path = npz(u=u, x=wave.x, t=wave.t, u_t=np.random.default_rng(0).permutation(dudt.ravel()))
    assert load_snapshots(path).dudt is None and "not used: u_t" in capsys.readouterr().out
    assert "does not tell the order" in refusal(path, dudt="u_t")


def test_messages_offer_only_what_could_work(npz, wave, refusal):
    assert "several" not in refusal(npz(**wave.arrays, v=wave.u.T))
    assert refusal(npz(u=wave.u, x=wave.x, nu=1.0)).endswith("between snapshots")
    assert refusal(npz(u=wave.u, x=wave.x, when=wave.t)).endswith("or set t (--t) to when")


def test_parameters_come_from_variables_or_numbers(npz, wave):
    paths = [npz(**wave.arrays, nu=nu) for nu in (0.1, 0.2)]
    assert load_snapshots(paths).parameters is None
    data = load_snapshots(paths, parameters="nu")
    assert (data.parameter_names, data.parameters.tolist()) == (("nu",), [[0.1], [0.2]])
    assert load_snapshots(paths, parameters=[3, "1e-3"]).parameters.tolist() == [[3], [1e-3]]
    assert load_snapshots(paths, parameters=np.eye(2)).parameters.tolist() == [[1, 0], [0, 1]]
    with pytest.raises(InputError, match="has 3 entries"):
        load_snapshots(paths, parameters=[1, 2, 3])


def test_inputs_are_sampled_at_the_times_beside_parameters(npz, wave, refusal):
    gain = np.stack([np.sin(wave.t), np.cos(wave.t)])
    path = npz(u=[wave.u, wave.u], x=wave.x, t=wave.t, nu=[1, 2], gain=gain.T, drift=wave.t**2)
    data = load_snapshots(path, parameters="nu", inputs="gain,drift")
    assert data.parameter_names == ("nu", "gain", "drift")
    np.testing.assert_allclose(data.parameters[1].T, [np.full(12, 2), gain[1], wave.t**2])
    assert "--inputs" in refusal(path, parameters="drift", field="u")
    assert "each of the 12 times" in refusal(path, inputs="nu")


def test_only_round_off_is_dropped_from_an_imaginary_part(npz, wave):
    noisy = npz(u=wave.u + 1e-14j, x=wave.x, t=wave.t)
    assert not load_snapshots(noisy).u.is_complex()
    assert load_snapshots(noisy, imaginary="keep").u.is_complex()
    assert load_snapshots(npz(u=wave.u + 1e-6j, x=wave.x, t=wave.t)).u.is_complex()
    for drift in (wave.t[:, None] * wave.u, (-1) ** np.arange(32)):  # grown from a real start, or the Nyquist wave
        assert not load_snapshots(npz(u=wave.u + 2e-6j * drift, x=wave.x, t=wave.t)).u.is_complex()
        assert load_snapshots(npz(u=wave.u + 1e-2j * drift, x=wave.x, t=wave.t)).u.is_complex()
    assert load_snapshots(npz(**wave.arrays, v=1e-12j * wave.u), field="u,v").u.is_complex()


def test_faults_are_reported_with_their_place(npz, wave, refusal):
    u, t, x = wave.u, wave.t.copy(), wave.x.copy()
    u[4, 7], t[5], x[3] = np.nan, t[4], x[1]
    assert "snapshot 4 (t = 0.4), at point 7" in refusal(npz(**wave.arrays | {"u": u}))
    assert "0.4 at snapshot 5, after 0.4" in refusal(npz(**wave.arrays | {"t": t}))
    assert "at point 3" in refusal(npz(**wave.arrays | {"x": x}))
    assert "u (12 x 32) does not fit t (11)" in refusal(npz(**wave.arrays | {"t": wave.t[1:]}))


def test_a_snapshot_of_zeros_is_left_out_and_its_file_named(npz, wave):
    paths = [npz(**wave.arrays), npz(**wave.arrays | {"u": wave.u * (wave.t > 0)[:, None]})]
    with pytest.warns(ReliabilityWarning, match=r"^[^,]*run1.npz: left out 1"):
        assert load_snapshots(paths).counts == (12, 11)


@pytest.mark.parametrize(
    "options",
    [
        {"axis": "x"},
        {"axes": "x,x"},
        {"length": -1},
        {"stride": 0},
        {"window": 3},
        {"dt": "nan"},
        {"dt": "1/0"},
        {"parameters": [np.nan]},
    ],
)
def test_a_wrong_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        load_snapshots("unread.npz", **options)


def test_every_number_may_be_spelt():
    spelt = {"length": "pi/2,20%", "dt": "1/100", "window": "1/4,null", "x_range": "-pi/2,pi", "stride": "1e1"}
    options = ReadOptions(**spelt, parameters="4/87,20%")
    assert (options.length, options.dt, options.window) == ((np.pi / 2, 0.2), 0.01, (0.25, None))
    assert (options.x_range, options.stride, options.parameters) == ((-np.pi / 2, np.pi), 10, (4 / 87, 0.2))
    assert ReadOptions(parameters=[["1/2", 1], "2pi,3"]).parameters == ((0.5, 1), (2 * np.pi, 3))
    assert ReadOptions(parameters="nu,Re").parameters == ("nu", "Re")


def test_options_survive_a_config_file():
    options = ReadOptions(field="u,v", length="2pi,null", parameters=[[1, 2]], endpoint="true,auto", dudt=False)
    assert options.length == (2 * np.pi, None)
    assert ReadOptions(**options.model_dump(mode="json")) == options


@pytest.mark.parametrize("text", ["null", "none", "null,null"])
def test_bounded_axes_survive_a_flag_and_a_run_config(text):
    parser = Parser("train", "")
    parser.add_keys("", ReadOptions, "data.")
    flags = overrides(parser.parse_args(["--length", text, "--x-range", "-pi,", "--window", ",2020-01-01"]), "data.")
    given = Data(files="a.npz", **flags)
    assert (set(given.length), given.x_range, given.window) == ({None}, (-np.pi, None), (None, "2020-01-01"))
    assert Data(**parse_yaml(yaml.safe_dump(given.model_dump(mode="json", exclude_none=True)), "")) == given
    assert ReadOptions(**given.model_dump(exclude={"files", "test"})).length == given.length
    assert set(Data(**parse_yaml("{files: a.npz, length: none}", "")).length) == {None}
    assert Data(**parse_yaml("{files: a.npz, length: null}", "")).length is None
    assert ReadOptions(length=None).length is Data(files="a.npz").length is None


def test_options_import_no_array_library():
    code = "import sys, sropinf_torch.io.read_options; sys.exit(bool({'torch', 'numpy', 'h5py'} & {*sys.modules}))"
    subprocess.run([sys.executable, "-c", code], check=True)
