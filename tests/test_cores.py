"""Cores take whole jobs, the user's settings are kept, and no result depends on their number."""

import os
import signal
import sys
import threading
import time

import numpy as np
import pytest
import torch
import toy_records
import toys
from safetensors import safe_open
from threadpoolctl import threadpool_info

import sropinf_torch as sr
from sropinf_torch import cores
from sropinf_torch.errors import collecting_warnings, warn
from sropinf_torch.experiment.show.screen import Screen
from sropinf_torch.tensors import CPU


@pytest.fixture
def threads(monkeypatch):
    """Sets PyTorch's threads, on a machine that claims to have eight cores."""
    before = torch.get_num_threads()
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def forks(threads, monkeypatch):
    """Lists the processes that are started, on two cores. The test runner's own threads do not count."""
    if sys.platform != "linux":
        pytest.skip("jobs get processes of their own on Linux only")
    threads(2)
    runners, count, fork, children = threading.active_count() - 1, threading.active_count, os.fork, []
    monkeypatch.setattr(threading, "active_count", lambda: count() - runners)
    monkeypatch.setattr(os, "fork", lambda: children.append(fork()) or children[-1])
    return children


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_jobs_run_side_by_side_with_one_thread_each_and_the_settings_come_back(threads):
    threads(3)
    before, meeting = blas_threads(), threading.Barrier(3, timeout=60)

    def job(index):
        meeting.wait()
        warn("code", f"from job {index}")
        return index, torch.get_num_threads(), torch.is_grad_enabled(), set(blas_threads()) <= {1}

    with cores.small_operations([100], CPU), torch.no_grad(), collecting_warnings(silent=True) as notices:
        assert cores.side_by_side(job, range(3)) == [(index, 1, False, True) for index in range(3)]
    assert len(notices) == 3 and (torch.get_num_threads(), blas_threads()) == (3, before)


def test_no_more_cores_are_taken_than_the_process_may_use(threads, monkeypatch):
    threads(4)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5})
    with cores.small_operations([100], CPU):
        assert set(cores.side_by_side(lambda _: threading.get_ident(), range(20))) == {threading.get_ident()}


def test_large_fields_keep_the_libraries_threads(threads):
    threads(2)
    with cores.small_operations([cores.LARGE_SNAPSHOT], CPU):
        assert torch.get_num_threads() == 2


def test_the_first_jobs_error_is_raised_and_the_settings_come_back(threads):
    threads(2)

    def job(index):
        raise sr.InputError(f"job {index}")

    with pytest.raises(sr.InputError, match="job 0"), cores.small_operations([100], CPU):
        cores.side_by_side(job, range(9))
    assert torch.get_num_threads() == 2


def test_ctrl_c_stops_the_other_jobs(threads):
    threads(2)
    started = threading.Event()

    def job(index):
        if index == 0:
            started.wait(60)
            raise KeyboardInterrupt
        while True:
            cores.side_by_side(lambda _: started.set(), [0])

    with pytest.raises(KeyboardInterrupt), cores.small_operations([100], CPU):
        cores.side_by_side(job, range(2))


def test_models_do_not_depend_on_the_number_of_threads(threads, quietly):
    found, runs, record = [], toys.bare(toys.burgers(members=3)[1]), toy_records.weather(0, 40)
    for count in (1, 3):
        threads(count)
        reduced = sr.fit(runs, 4, equation=False)
        found.append((reduced.weights, sr.emulate(record).weights))
    assert list(map(torch.equal, *found)) == [True, True]


def whereabouts(progress):
    progress(0.5, "half")
    return os.getpid()


def test_a_job_apart_sends_its_progress_and_its_result(forks):
    heard = []
    with Screen(quiet=True).progress("A bar that has ended leaves no thread"):
        pass
    with cores.small_operations([100], CPU), cores.started_apart(whereabouts) as result:
        assert [result(lambda *news: heard.append(news))] == forks
    assert heard == [(0.5, "half")]


@pytest.mark.parametrize("obstacle", ["one core", "another thread", "another system", "no room", "large fields"])
def test_a_job_stays_here_if_it_cannot_go_apart(forks, threads, monkeypatch, obstacle):
    def refuse():
        raise BlockingIOError

    {
        "one core": lambda: threads(1),
        "another thread": lambda: monkeypatch.setattr(threading, "active_count", lambda: 2),
        "another system": lambda: monkeypatch.setattr(sys, "platform", "darwin"),
        "no room": lambda: monkeypatch.setattr(os, "fork", refuse),
        "large fields": lambda: monkeypatch.setattr(cores, "LARGE_SNAPSHOT", 100),
    }[obstacle]()
    with cores.small_operations([100], CPU), cores.started_apart(whereabouts) as result:
        assert result(lambda *_: None) == os.getpid()


def test_a_job_that_fails_or_is_killed_apart_is_done_again_here(forks):
    caller = os.getpid()

    def refused(_):
        raise sr.InputError(f"in {os.getpid()}")

    def killed(_):
        return "done" if os.getpid() == caller else os.kill(os.getpid(), signal.SIGKILL)

    with cores.small_operations([100], CPU):
        with pytest.raises(sr.InputError, match=f"in {caller}$"), cores.started_apart(refused) as result:
            result(print)
        with cores.started_apart(killed) as result:
            assert result(print) == "done"
    assert len(forks) == 2


def test_ctrl_c_leaves_no_process_behind(forks):
    def endless(progress):
        while True:
            progress(None)
            time.sleep(0.01)

    def interrupted(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), cores.small_operations([100], CPU), cores.started_apart(endless) as result:
        cores.side_by_side(lambda job: job(lambda *_: None), [interrupted, result])
    with pytest.raises(ProcessLookupError):
        os.kill(forks[0], 0)


def test_a_run_is_the_same_on_one_core_and_on_two(forks, threads, run_train, tmp_path):
    t, found = 0.1 * np.arange(40), []
    np.savez(tmp_path / "pulses.npz", u=toy_records.pulses(t), x=toy_records.X, t=t)
    for count in (1, 2):
        threads(count)
        folder, metrics = run_train(tmp_path / "pulses.npz", "--holdout", 0.3, "--rank", 2, "--equation", "false")
        files = {path.name: path.read_bytes() for path in folder.glob("figures/*")}
        files |= {
            path.name: safe_open(path, "pt").metadata() for path in folder.glob("*.safetensors")
        }  # with a checksum
        found.append((metrics["models"], files))
    assert len(forks) == 2 and {"emulator.safetensors", "pod.png", "alignment.png"} <= set(files)
    assert found[0] == found[1]
