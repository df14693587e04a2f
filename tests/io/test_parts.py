"""One run in several files, several fields in one matrix, and one refusal for all that a file lacks."""

import h5py
import numpy as np
import pytest

import sropinf_torch as sr
from sropinf_torch.io.read_options import ReadOptions
from sropinf_torch.io.states import EnsembleFile
from sropinf_torch.space.layout import Layout


@pytest.fixture
def parts(tmp_path, wave):
    def save(*stretches, **last):
        for number, times in enumerate(stretches, 8):
            with h5py.File(tmp_path / f"out_s{number}.h5", "w") as file:
                arrays = {"u": wave.u[times], "u_t": -wave.u[times], "t": wave.t[times], "gain": wave.t[times] ** 2}
                file.update(arrays | {"x": wave.x, "nu": 1} | (last if times is stretches[-1] else {}))
        return tmp_path

    return save


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("cuts", [np.s_[:4, 4:9, 9:], np.s_[:5, 4:9, 8:], np.s_[6:, :3, 3:6], np.s_[:6, 6:11, 11:]])
def test_files_whose_times_continue_are_one_run(cuts, lazy, parts, wave, capsys):
    folder = parts(*cuts)
    data = sr.load_snapshots(folder, lazy=lazy, parameters="nu", inputs="gain")
    assert "are one run, unless join (--join) is false" in capsys.readouterr().out
    wave.check(data)
    np.testing.assert_array_equal(data.dudt, -data.u)
    np.testing.assert_allclose(data.parameters[0, :, 1], wave.t**2)
    part = sr.load_snapshots(folder / "out_*.h5", lazy=lazy, window="0.1,1", stride=3)
    np.testing.assert_array_equal(part.u[0], wave.u[1:11:3])
    wave.check(EnsembleFile(folder, Layout.of(data), ReadOptions()).read(0, 1))


def test_an_option_or_a_list_keeps_the_files_apart(parts, wave, capsys):
    folder = parts(*np.s_[:6, 6:])
    files = sorted(folder.iterdir())
    assert sr.load_snapshots(folder, join=False).counts == sr.load_snapshots(folder, parameters=[1, 2]).counts == (6, 6)
    assert len(sr.load_snapshots(files)) == 2 and "set join (--join) to true" in capsys.readouterr().out
    wave.check(sr.load_snapshots(files, join=True))
    wave.check(sr.load_snapshots([sr.load_snapshots(file).to_xarray() for file in files], join=True))


@pytest.mark.parametrize(
    ("cuts", "last", "words"),
    [
        (np.s_[:6, 7:], {}, "starts at t = 0.7, which does not continue"),
        (np.s_[:6, 3:], {}, "starts at t = 0.3"),
        (np.s_[:7, 6:], {"u": np.sin(np.arange(32) * np.pi / 16 + np.arange(6)[:, None])}, "starts at t = 0.6"),
        (np.s_[:6, 6:], {"nu": 2}, "differs from"),
    ],
)
def test_a_gap_an_overlap_or_another_parameter_makes_two_runs(cuts, last, words, parts):
    folder = parts(*cuts, **last)
    assert len(sr.load_snapshots(folder, parameters="nu")) == 2
    with pytest.raises(sr.InputError, match=words):
        sr.load_snapshots(folder, parameters="nu", join=True)


def test_stacked_fields_are_split_whichever_points_the_file_lists(npz, wave, refusal):
    fields = np.stack([wave.u, 5 + wave.u**2, -9 * wave.u], 1)
    q = fields.reshape(12, -1)
    for x in (wave.x, np.tile(wave.x, 3), np.arange(96) * np.pi / 16):
        for matrix in (q, q.T):
            data = sr.load_snapshots(npz(q=matrix, q_t=2 * matrix, x=x, t=wave.t), stacked="rho,v,p")
            assert data.field_names == ("rho", "v", "p") and data.grid.length == pytest.approx((2 * np.pi,))
            np.testing.assert_array_equal(data.u[0], fields)
            np.testing.assert_array_equal(data.dudt[0], 2 * fields)
    states = EnsembleFile(npz(q=q[0]), Layout.of(data), ReadOptions(stacked=3)).initial_states()
    np.testing.assert_array_equal(states.u, fields[:1])
    assert "divides into 5 fields" in refusal(npz(q=q.T), axes="x,t", stacked=5)


def test_jumps_between_fields_are_pointed_out_and_a_shock_is_not(tmp_path, wave, refusal):
    np.save(path := tmp_path / "q.npy", np.hstack([wave.u, 5 + wave.u, 12 - wave.u, 30 + wave.u]).T)
    assert "with axes x,t the field jumps after every 32 of its 128 points" in refusal(path)
    with pytest.warns(sr.ReliabilityWarning, match=r"set stacked \(--stacked\) to 4"):
        sr.load_snapshots(path, axes="x,t")
    assert sr.load_snapshots(path, axes="x,t", stacked=4, lazy=True).field_names == ("u0", "u1", "u2", "u3")
    np.save(path, np.tanh(np.arange(-31.5, 32)) * (1 + wave.t[:, None]))
    assert "stacked" not in refusal(path)


def test_coordinates_that_fit_an_axis_several_times_suggest_a_stack(npz, wave, refusal):
    assert "set stacked (--stacked) to 3" in refusal(npz(q=np.tile(wave.u, 3).T, x=wave.x, t=wave.t))
    assert "stacked" not in refusal(npz(q=wave.u[:, :-3], x=wave.x, t=wave.t))


def test_one_refusal_names_all_that_a_file_lacks(npz, wave, refusal):
    def flags(**arrays):
        message = refusal(npz(**arrays))
        return [name for name in ("field", "axes", "length", "dt") if f"(--{name})" in message]

    assert flags(a=wave.u, b=wave.u) == ["field", "axes", "length", "dt"]
    assert flags(a=wave.u, b=wave.u, x=wave.x) == ["field", "dt"]
    assert flags(a=wave.u, b=wave.u, t=wave.t) == ["field", "length"]
    assert flags(u=wave.at(wave.x, wave.x), x=wave.x) == ["axes", "dt"]
    uneven = wave.x + 0.3 * np.sin(wave.x)
    assert flags(u=wave.at(wave.t, uneven), x=uneven) == ["length", "dt"]
    assert "length (--length) to the period (or null if the axis has ends)" in refusal(npz(u=wave.u))
