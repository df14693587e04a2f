"""Cores take whole jobs, the user's settings are kept, and no result depends on their number."""

import os
import threading

import pytest
import torch
import toy_records
import toys
from threadpoolctl import threadpool_info

import sropinf_torch as sr
from sropinf_torch import cores
from sropinf_torch.errors import collecting_warnings, warn
from sropinf_torch.tensors import CPU


@pytest.fixture
def threads(monkeypatch):
    """Sets PyTorch's threads, on a machine that claims to have eight cores."""
    before = torch.get_num_threads()
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    yield torch.set_num_threads
    torch.set_num_threads(before)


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
