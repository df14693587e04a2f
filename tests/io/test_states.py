import h5py
import numpy as np
import pytest

from sropinf_torch.errors import InputError
from sropinf_torch.io.read_options import ReadOptions
from sropinf_torch.io.states import EnsembleFile
from sropinf_torch.limits import MAX_VALUES
from sropinf_torch.space.grid import Grid
from sropinf_torch.space.layout import Layout

LINE = Layout(Grid(32, 2 * np.pi), ("u",), (1.0,), False, False)
PAIR = Layout(LINE.grid, ("u", "v"), (1.0, 1.0), True, False)


def states(path, layout=LINE, **options):
    return EnsembleFile(path, layout, ReadOptions(**options)).initial_states()


@pytest.mark.parametrize("shape", [(32,), (1, 32), (32, 1)])
def test_one_state_is_a_vector_a_row_or_a_column(shape, tmp_path, wave):
    np.save(tmp_path / "u.npy", wave.u[0].reshape(shape))
    np.savetxt(tmp_path / "u.txt", wave.u[0].reshape(shape))
    for name in ("u.npy", "u.txt"):
        found = states(tmp_path / name)
        np.testing.assert_allclose(found.u, wave.u[:1])
        assert (found.t, found.parameters) == (None, None)


@pytest.mark.parametrize("header", ["", "x u"])
def test_a_column_of_coordinates_is_not_a_state(header, tmp_path, wave):
    np.savetxt(tmp_path / "u.txt", np.column_stack([wave.x, wave.u[0]])[::-1], "%.4f", header=header)
    np.testing.assert_allclose(states(tmp_path / "u.txt").u, wave.u[:1], atol=1e-4)


def test_a_column_with_decimal_commas_is_not_taken_for_two_states(tmp_path, wave):
    (path := tmp_path / "u.csv").write_text("\n".join(f"{u:.6f}".replace(".", ",") for u in wave.u[0]))
    with pytest.raises(InputError, match="--decimal"):
        states(path)
    np.testing.assert_allclose(states(path, decimal="comma").u, wave.u[:1], atol=1e-6)


def test_a_stack_is_read_either_way_round_and_loses_a_repeated_end_point(npz, wave):
    closed = wave.at(wave.t, np.linspace(0, 2 * np.pi, 33))
    for u in (wave.u, wave.u.T, closed):
        np.testing.assert_allclose(states(npz(u0=u)).u, wave.u)


def test_a_state_beside_times_and_a_parameter_is_still_a_state(npz, wave):
    found = states(npz(u0=wave.u[0], x=wave.x, t=wave.t, nu=0.3), parameters="nu")
    assert (found.u.shape, found.t, found.parameters.tolist()) == ((1, 32), None, [[0.3]])


def test_trajectories_give_their_first_snapshot_that_is_not_blank(npz, wave):
    u = np.stack([wave.u, 2 * wave.u])
    u[1, :2], u[0, 9:] = 0, np.nan
    found = states(npz(u=u, x=wave.x, t=wave.t, gain=wave.t**2), inputs="gain")
    np.testing.assert_allclose(found.u, [wave.u[0], 2 * wave.u[2]])
    np.testing.assert_allclose(found.t, [wave.t, [*wave.t[2:], 1.1, 1.1]])
    np.testing.assert_allclose(found.parameters[..., 0], found.t**2)


def test_fields_are_found_by_the_models_names_or_its_shape(npz, wave):
    both = wave.u[:4].reshape(2, 2, 32)
    np.testing.assert_allclose(states(npz(v=both[:, 1], u=both[:, 0]), PAIR).u, both)
    np.testing.assert_allclose(states(npz(q=both), PAIR).u, both)
    np.testing.assert_allclose(states(npz(q=both[0].T), PAIR).u, both[:1])
    np.testing.assert_allclose(states(npz(q=both[0], field_names=["v", "u"]), PAIR).u, both[:1, ::-1])


def test_a_plane_is_turned_to_the_models_axes(npz, wave):
    y = np.cos(np.linspace(0, np.pi, 9))
    layout = Layout(Grid((32, 9), (2 * np.pi, None), x=(None, y)), ("u",), (1.0,), False, False)
    u = np.outer(wave.u[0], 2 + y)
    for path in (npz(u=u), npz(u=u.T[::-1], x=wave.x, y=y[::-1].round(4))):
        np.testing.assert_allclose(states(path, layout).u, [u])


def test_states_that_do_not_fit_the_model_are_refused(npz, wave):
    for arrays, message in [
        ({"u": wave.u[0, ::2]}, "the model, whose states have 32 values"),
        ({"u": wave.at(wave.t, np.arange(33) * (2 * np.pi / 33))}, "33 points, but the model has 32"),
        ({"u": wave.u[0], "x": 2 * wave.x}, "not those of the model"),
        ({"u": 1j * wave.u[0]}, "the model is real"),
        ({"u": np.eye(32)}, "trajectory,x or"),
        ({"u": np.where(wave.u > 1, np.nan, wave.u)}, "NaN, infinite or missing in state"),
    ]:
        with pytest.raises(InputError, match=rf"run\d.npz: .*{message}"):
            states(npz(**arrays))


def test_an_ensemble_is_read_in_parts_across_groups(tmp_path, wave):
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        file.update(x=wave.x, t=wave.t)
        for i in range(3):
            file.update({f"{i}/u": [(2 * i + 1) * wave.u, (2 * i + 2) * wave.u], f"{i}/nu": i})
    ensemble = EnsembleFile(tmp_path / "runs.h5", LINE, ReadOptions(parameters="nu"))
    assert (len(ensemble), ensemble.t.tolist()) == (6, wave.t.tolist())
    wave.check(ensemble.read(1, 4), scales=[2, 3, 4])
    assert ensemble.read(3, 99).parameters.tolist() == [[1], [2], [2]]


@pytest.mark.filterwarnings("ignore:.*chunks are not in the file")
def test_an_ensemble_past_the_size_limit_is_streamed(tmp_path, wave):
    t = np.arange(2**11) * 0.01
    with h5py.File(tmp_path / "big.h5", "w") as file:
        file.update(x=wave.x, t=t)
        field = file.create_dataset("u", (4000, len(t), 32), float, chunks=(1, 64, 32), fillvalue=1)
        field[3000] = wave.at(t, wave.x)
        assert field.size > MAX_VALUES
    ensemble = EnsembleFile(tmp_path / "big.h5", LINE, ReadOptions(lazy=False))
    np.testing.assert_allclose(ensemble.read(2999, 3001).u[1], wave.at(t, wave.x))
    with pytest.raises(InputError, match="past the limit"):
        ensemble.read(0, 4000)
