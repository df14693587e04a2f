import numpy as np
import pytest
from scipy.io import savemat

from sropinf_torch.errors import InputError, ReliabilityWarning
from sropinf_torch.experiment.ensemble.columns import read_signal, read_times
from sropinf_torch.io.load import load_snapshots, read_snapshots
from sropinf_torch.io.read_options import ReadOptions
from sropinf_torch.io.states import EnsembleFile
from sropinf_torch.space.clock import Clock
from sropinf_torch.space.layout import Layout

HOURS = Clock("hours", "2020-01-01")
DATES = np.datetime64("2020-01-01T00:00") + np.arange(12) * np.timedelta64(6, "h")


def test_further_files_are_converted_to_the_first_ones_clock(netcdf, wave, refusal, capsys):
    def save(t, units, **more):
        return netcdf(wave.u, wave.x, t, time={"units": units, **more})

    hours = save(24 + 6 * np.arange(12), "hours since 2020-01-01")
    data = load_snapshots([hours, save(np.arange(12) / 4, "days since 2020-01-02")])
    assert (data.t.tolist(), data.clock) == (list(range(24, 96, 6)), HOURS)
    assert "converted from days since 2020-01-02 to hours since 2020-01-01" in capsys.readouterr().out
    assert load_snapshots([save(wave.t, "1"), hours]).clock == HOURS
    assert "have no unit, and are taken as hours" in capsys.readouterr().out
    assert "calendars differ" in refusal([hours, save(wave.t, "days since 2020-01-02", calendar="360_day")])
    assert load_snapshots(hours, dt=2).clock is None


def test_an_ensemble_is_put_on_the_models_clock(netcdf, wave):
    path = netcdf(wave.u, wave.x, np.arange(12), time={"units": "days since 2020-01-02"})
    layout = Layout.of(load_snapshots(path))
    ensemble = EnsembleFile(path, layout, ReadOptions(window="48,96"), HOURS)
    assert ensemble.t.tolist() == [48, 72, 96] and ensemble.read(0, 1).clock == HOURS
    np.testing.assert_array_equal(ensemble.initial_states(0, 1).u[0], wave.u[1])
    assert "the model's have no unit" in EnsembleFile(path, layout, ReadOptions()).notes[-1]
    assert read_snapshots(path, ReadOptions(), HOURS)[0].t[0] == 24


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def dated_matrix(wave, dates, delimiter=","):
    return lines([["date", *wave.x], *([d, *u] for d, u in zip(dates, wave.u, strict=True))], delimiter)


TEXTS = {
    "column": lambda w: dated_matrix(w, DATES),
    "spaces": lambda w: dated_matrix(w, [str(d).replace("T", " ").replace("-", "/") for d in DATES], " "),
    "zone": lambda w: dated_matrix(w, [f"{d + 60}:00+01:00" for d in DATES], ";") + "2024-03-01\n",
    "row": lambda w: lines([["x", *DATES], *np.column_stack([w.x, w.u.T])]),
    "long": lambda w: lines([["x", "when", "u"], *([w.x[j], DATES[i], u] for (i, j), u in np.ndenumerate(w.u))]),
    "unit": lambda w: dated_matrix(w, range(0, 72, 6)).replace("date", "t [h since 2020-01-01]"),
}


@pytest.mark.parametrize("kind", [*TEXTS, "npz", "mat"])
def test_dates_become_numbers_with_a_clock(kind, tmp_path, npz, wave):
    path = tmp_path / f"run.{kind}"
    if kind == "npz":
        path = npz(u=wave.u, x=wave.x, dates=DATES)
    elif kind == "mat":
        savemat(path, {"u": wave.u, "x": wave.x, "t": DATES.astype(str).astype(object)})
    else:
        path.write_text(TEXTS[kind](wave))
    data = load_snapshots(path)
    assert (data.t.tolist(), data.clock) == (list(range(0, 72, 6)), HOURS)
    np.testing.assert_array_equal(data.u[0], wave.u)


@pytest.mark.parametrize(
    ("dates", "words"),
    [([f"{d}/02/2020" for d in range(1, 13)], "start with its year"), ([DATES[0], *range(1, 12)], "among numbers")],
)
def test_dates_that_could_be_misread_are_refused(dates, words, tmp_path, wave, refusal):
    (path := tmp_path / "run.csv").write_text(dated_matrix(wave, dates))
    assert words in refusal(path)


def test_dates_and_units_beside_the_times_are_not_theirs(tmp_path, wave):
    rows = [[wave.t[i], wave.x[j], u, DATES[i]] for (i, j), u in np.ndenumerate(wave.u)]
    (path := tmp_path / "run.csv").write_text("Run time (min)\n" + lines([["t", "x", "u", "saved"], *rows]))
    wave.check(data := load_snapshots(path, field="u"))
    assert data.clock is None
    stamp = "2024-03-01" + "," * 32 + "\n"
    path.write_text(stamp + dated_matrix(wave, wave.t).replace("date", "t") + stamp)
    wave.check(load_snapshots(path))


def test_tables_of_times_and_inputs_are_converted_too(tmp_path):
    (path := tmp_path / "signal.csv").write_text("gain,day\n1,2020-01-02\n3,2020-01-04\n")
    notes = []
    t, inputs = read_signal(str(path), ["gain"], ReadOptions(), HOURS, notes.append)
    assert (t.tolist(), inputs["gain"].tolist()) == ([24, 72], [1, 3]) and "converted from days" in notes[0]
    path.write_text("time (min)\n0\n30\n")
    assert read_times(str(path), ReadOptions(), HOURS).tolist() == [0, 0.5]
    with pytest.raises(InputError, match="months and years"):
        read_times(str(path), ReadOptions(), Clock("years"))


def test_a_window_and_a_stride_cut_fields_derivatives_and_inputs_alike(npz, wave, refusal):
    t = np.stack([wave.t, 2 * wave.t])
    path = npz(u=[wave.u, wave.u], dudt=[2 * wave.u, 2 * wave.u], x=wave.x, t=t, gain=np.arange(12))
    data = load_snapshots(path, window=(0.3, 0.9), stride=2, inputs="gain")
    assert data.counts == (4, 2)
    for run, taken in enumerate(([3, 5, 7, 9], [2, 4])):
        np.testing.assert_array_equal(data[run].t, t[run, taken])
        np.testing.assert_array_equal(data[run].u[0], wave.u[taken])
        np.testing.assert_array_equal(data[run].dudt[0], 2 * wave.u[taken])
        assert data[run].parameters.ravel().tolist() == taken
    assert "the times run from 0 to 1.1" in refusal(path, window="5,")
    assert "not dates" in refusal(path, window="2020-01-01,")


@pytest.mark.parametrize("window", ["2020-01-02,2020-01-02T12:00", (DATES[4], 36), DATES[[4, 6]], slice(24, 40)])
def test_a_window_may_be_dates(window, npz, wave):
    assert load_snapshots(npz(u=wave.u, x=wave.x, t=DATES), window=window).t.tolist() == [24, 30, 36]


def test_a_negative_stride_reads_a_file_with_the_latest_first(netcdf, npz, wave, refusal):
    path = netcdf(wave.u[::-1], wave.x, wave.t[::-1], form="NETCDF4")
    assert "set stride (--stride) to -1" in refusal(path)
    wave.check(load_snapshots(path, stride=-1))
    wave.check(load_snapshots(npz(u=wave.u[::-1], x=wave.x), dt=0.1, stride=-1))


def test_a_repeated_last_snapshot_is_flagged(npz, wave, capsys):
    u = wave.u[[*range(12), 11]]
    wave.check(load_snapshots(npz(u=u, x=wave.x, t=[*wave.t, wave.t[-1]])))
    assert "stored twice" in capsys.readouterr().out
    with pytest.warns(ReliabilityWarning, match=r"repeats the one before.* to null,1.1\."):
        load_snapshots(path := npz(u=u, x=wave.x, t=np.arange(13) * 0.1))
    wave.check(load_snapshots(path, window="null,1.1"))
