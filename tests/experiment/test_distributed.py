"""Two processes on loopback, joined by gloo, against one."""

import json
import multiprocessing
import os
import socket
import subprocess
import sys
from itertools import count
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from toys import TAU, Counted, bump, close, points, times

import sropinf_torch as sr
from sropinf_torch import evaluate, train
from sropinf_torch.experiment.ensemble.outcomes import Outcomes
from sropinf_torch.experiment.ensemble.report import EnsembleReport
from sropinf_torch.experiment.run.team import Processes, processes
from sropinf_torch.learn.fit import fit_with
from sropinf_torch.learn.fit_options import FitOptions
from sropinf_torch.learn.reduce.team import Reader
from sropinf_torch.space.snapshots import stored

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and names the loopback interface")
_LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
_PATIENCE = 120  # seconds, against a collective's own limit of half an hour


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A model, and five trajectories."""
    folder, pde = tmp_path_factory.mktemp("files"), sr.AdvectionDiffusion(nu=0.05, points=32)
    data = pde.simulate(sr.perturb(pde.x.cos(), pde.grid, 5, 0.3, harmonics=[2]), np.linspace(0, 1, 21), 0.01)
    np.savez(folder / "runs.npz", u=data.u, t=data.t, x=pde.x)
    sr.fit(data, 3, 1e-4, template=1, degree=1).save(folder / "model.safetensors")
    return [str(folder / "model.safetensors"), str(folder / "runs.npz"), "--device", "cpu"]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(EnsembleReport, "_figures", lambda *_: ())


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def on_two_machines(command):
    """The exit codes of two processes, each in a folder of its own, with no launcher to stop the survivor."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "TORCHELASTIC_RUN_ID": "test", **_LOOPBACK}

    def work(rank):
        torch.set_num_threads(1)
        os.environ.update(shared, WORLD_SIZE="2", LOCAL_WORLD_SIZE="1", LOCAL_RANK="0", RANK=rank, GROUP_RANK=rank)
        os.mkdir(f"rank{rank}")
        os.chdir(f"rank{rank}")
        sys.exit(command())

    workers = [multiprocessing.get_context("fork").Process(target=work, args=rank) for rank in "01"]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join(_PATIENCE)
        return [worker.exitcode for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


def only_run(out):
    (folder,) = Path(out).glob("*/version_*")
    return folder, json.loads((folder / "metrics.json").read_text())["models"]["sr_opinf"]


def assert_same_ensemble(first, second):
    (one, alone), (two, shared) = only_run(first), only_run(second)
    for key in ("errors", "status"):
        np.testing.assert_allclose(shared["splits"]["test"].get(key, []), alone["splits"]["test"].get(key, []))
    for key in ("mean", "spread", "count"):
        np.testing.assert_allclose(*(np.load(run / "ensemble.npz")[key] for run in (one, two)), atol=1e-9)


def test_torchrun_with_an_odd_ensemble_matches_one_process(files):
    launch = ["--nproc-per-node", "2", "--master-addr", "127.0.0.1", "--master-port", free_port()]
    command = [sys.executable, "-m", "torch.distributed.run", *launch, "-m", "sropinf_torch.evaluate", *files]
    done = subprocess.run(
        [*command, "--chunk", "1", "--out", "two"],
        env=os.environ | _LOOPBACK,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Run folder") == 1
    assert evaluate.main([*files, "--out", "one"]) == 0
    assert len(only_run("two")[1]["splits"]["test"]["errors"]) == 5
    assert_same_ensemble("one", "two")


@pytest.mark.parametrize("members", ["1", "7"])
def test_sampled_members_do_not_depend_on_the_processes_and_only_rank_0_writes(files, tmp_path, members):
    np.save("state.npy", np.load(files[1])["u"][0, 0])
    line = [
        files[0],
        str(tmp_path / "state.npy"),
        *files[2:],
        "--until",
        "1",
        "--members",
        members,
        "--intensity",
        "0.1",
    ]
    assert evaluate.main(line) == 0
    assert on_two_machines(lambda: evaluate.main(line)) == [0, 0]
    assert_same_ensemble("logs", "rank0/logs")
    assert not os.listdir("rank1")


def test_a_shared_search_chooses_the_model_of_one_process(files, tmp_path, monkeypatch):
    line, gather = [*files[1:], "--degree", "1", "--template", "1"], Processes.gather
    assert train.main(line) == 0

    def recording(team, share):
        if share:
            (tmp_path / f"worked{team.index}").touch()
        return gather(team, share)

    monkeypatch.setattr(Processes, "gather", recording)
    assert on_two_machines(lambda: train.main(line)) == [0, 0]
    (_, alone), (_, shared) = only_run("logs"), only_run("rank0/logs")
    assert shared["rank"] == alone["rank"] == 3
    assert shared["penalty"] == pytest.approx(alone["penalty"], rel=1e-9, abs=0)
    assert shared["splits"]["train"]["errors"] == pytest.approx(alone["splits"]["train"]["errors"], abs=1e-9)
    assert (tmp_path / "worked0").exists() and (tmp_path / "worked1").exists()
    assert not os.listdir("rank1")


def fit_lazily(store, data, **settings):
    with processes("cpu") as team:
        return fit_with(Reader(stored(store, [data.t], data.grid), team), FitOptions(**settings, equation=False), None)


def fading_pair():
    t = times(3, 60)[:, None]
    x = points(48) - 4 * t
    return sr.Snapshots(bump(x) + torch.exp(-t) * torch.cos(3 * x), t[:, 0], TAU)


@pytest.mark.parametrize("settings", [{}, {"template": 2, "rank": 2, "penalty": [1e-12, 1e-12]}])
def test_each_process_reads_its_half_and_both_get_the_model_of_one(settings, monkeypatch):
    data = fading_pair()
    monkeypatch.setattr(
        "sropinf_torch.model.validation.validate", lambda *_: Mock(entries=dict)
    )  # All read its sample.

    def command():
        store = Counted(data.store)
        fit_lazily(store, data, **settings).save("model")
        np.save("seen.npy", [time for _, time in store.seen])

    assert on_two_machines(command) == [0, 0]
    alone = fit_lazily(data.store, data, **settings)
    for rank in (0, 1):
        shared = sr.load_model(f"rank{rank}/model")
        assert set(np.load(f"rank{rank}/seen.npy")) == set(range(30 * rank, 30 * rank + 30))
        assert shared.report["speed"] == pytest.approx([4.0])
        close(shared.modes, alone.modes, 1e-11)
        close(shared.weights, alone.weights, 1e-7)


def test_a_bad_snapshot_in_one_share_stops_both_fits_with_its_cause():
    data = fading_pair()

    class Spoiled(Counted):
        def read(self, run, times, rates=False):
            if 50 in times:
                raise sr.InputError("snapshot 50 is NaN")
            return super().read(run, times, rates)

    def command():
        with pytest.raises(sr.InputError, match="snapshot 50 is NaN"):
            fit_lazily(Spoiled(data.store), data)

    assert on_two_machines(command) == [0, 0]


def test_a_dead_worker_ends_an_evaluation_at_the_next_chunk_with_no_result(files, monkeypatch):
    outcomes, chunks = Outcomes.of, count()

    def dying(forecast, chunk):
        if os.environ["RANK"] == "1":
            os._exit(9)
        Path(f"read{next(chunks)}").touch()
        return outcomes(forecast, chunk)

    monkeypatch.setattr(Outcomes, "of", dying)
    assert on_two_machines(lambda: evaluate.main([*files, "--chunk", "1"])) == [2, 9]
    assert [path.name for path in Path("rank0").glob("read*")] == ["read0"]
    assert not list(Path().rglob("version_*"))


def test_a_dead_worker_ends_a_search_with_no_result(files, monkeypatch):
    gather = Processes.gather
    monkeypatch.setattr(Processes, "gather", lambda team, share: os._exit(9) if team.index else gather(team, share))
    assert on_two_machines(lambda: train.main(files[1:])) == [2, 9]
    assert not list(Path().rglob("version_*"))


def test_bad_data_in_one_share_stops_every_process(files, tmp_path):
    arrays = dict(np.load(files[1]))
    arrays["u"][3, 0, 0] = np.nan
    np.savez("bad.npz", **arrays)
    assert on_two_machines(lambda: evaluate.main([files[0], str(tmp_path / "bad.npz"), *files[2:]])) == [2, 2]
    assert not list(Path().rglob("version_*"))
