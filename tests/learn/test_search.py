"""Each rule of the search on its own: the comparison, the stopping rule, the tuner and the remedies."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from toys import TAU, bump, points, tensor, times

import sropinf_torch as sr
from sropinf_torch.learn.fit_options import FitOptions
from sropinf_torch.learn.reduce.team import Reader, Team, silent
from sropinf_torch.learn.select import tuner
from sropinf_torch.learn.select.candidates import Candidates
from sropinf_torch.learn.select.search import Search, by_preference, idleness, is_futile
from sropinf_torch.learn.select.tuner import CHEAP, COSTLY, USUAL, Trial, Tuner
from sropinf_torch.model.verdict import Errors, accounts_for, noisy

pytestmark = pytest.mark.usefixtures("quietly")
T, X = times(6, 91)[:, None], points(32)


class Fake(SimpleNamespace):
    __hash__, __eq__ = object.__hash__, object.__eq__


def trial(error, rank=5, shifts=1, departures=0, budget=USUAL):
    candidate = Fake(template=Fake(shifts=shifts), departures=departures)
    return Fake(error=error, rank=rank, budget=budget, candidate=candidate)


@pytest.mark.parametrize(
    ("first", "second", "winner"),
    [
        (trial(0.0100, rank=8), trial(0.0114, rank=4), 1),  # The smaller one ties.
        (trial(0.0100, rank=8), trial(0.0117, rank=4), 0),
        (trial(1e-9, rank=8), trial(9e-6, rank=4), 1),  # Both are exact.
        (trial(0.0104), trial(0.0100), 0),  # The likelier one keeps its place.
        (trial(0.0107), trial(0.0100), 1),
        (trial(0.0114), trial(0.0100, rank=2, departures=1), 0),  # Other terms or data must do more than tie.
        (trial(0.0117), trial(0.0100, departures=1), 1),
        (trial(0.0105, rank=2), trial(0.0100, shifts=0), 1),  # Nothing worse than standard OpInf ties with it.
    ],
)
def test_the_comparison(first, second, winner):
    assert by_preference([first, second])[0] is (first, second)[winner]


def test_a_model_without_a_shift_must_make_up_its_handicap():
    moving = trial(9e-4)
    assert by_preference([moving, trial(1e-6, shifts=0)], 1e-3)[0] is moving
    assert by_preference([trial(2e-3), standard := trial(1e-6, shifts=0)], 1e-3)[0] is standard


@pytest.mark.parametrize(
    ("found", "before", "floors", "idle"),
    [
        (trial(1e-6), 1e-3, (1e-7, 1e-6), 3),  # An exact model ends the climb.
        (trial(8e-4), 1e-3, (1e-6, 1e-6), 0),  # A gain restores its patience.
        (trial(1e-3), 1e-3, (1e-6, 2e-6), 2),
        (trial(1e-3, budget=COSTLY), 1e-3, (1e-6, 2e-6), 4),
        (trial(1e-3), 1e-3, (1e-4, 2e-4), 1),  # The basis matters and improves.
        (trial(1e-3), 1e-3, (9e-4, 9e-4), 2),  # It matters, but has met the noise.
        (trial(1.0), 1.0, (1e-3, 1e-3), 1),  # No model is any good yet.
        (trial(1.0, rank=40), 1.0, (1e-3, 1e-3), 2),
        (trial(1.0), 1.0, (1e-9, 1e-9), 2),  # No further mode holds anything.
    ],
)
def test_the_stopping_rule(found, before, floors, idle):
    assert idleness(1, found, before, *floors) == idle


class Landscape:
    """A fold whose error is a given function of the penalties' exponents and of the tolerance."""

    def __init__(self, error):
        self.error, self.asked, self.samples = error, [], Fake(a=1e-4 * torch.ones(1, 5, dtype=torch.float64))

    def errors(self, rank, amplitude, penalties, rtol):
        self.asked += penalties.tolist()
        return tensor([[self.error(*pair, rtol)] for pair in penalties.log10().tolist()])


@pytest.mark.parametrize(
    ("errors", "rank", "rows", "floor", "is_over"),
    [
        ((0.9, 1.1), 12, 50, 0.0, True),  # Its coefficients outnumber the snapshots.
        ((0.9, 1.1), 12, 500, 0.0, False),
        ((0.9, 1.1), 8, 20, 0.0, False),  # A small model is cheap to try.
        ((1.1, 0.9), 12, 50, 0.0, False),  # It is still gaining.
        ((1.1, 0.9), 12, 500, 0.6, True),  # No rank holds the field.
        ((0.3, 1.1), 12, 50, 0.0, False),
    ],
)
def test_a_climb_without_hope_ends_early(errors, rank, rows, floor, is_over):
    candidate = Fake(features=Fake(count=lambda rank: rank**2 / 2), data=Fake(splits=[Fake(fit=np.ones(rows))]))
    assert is_futile([Fake(error=error, rank=rank, candidate=candidate) for error in errors], floor) == is_over


def tuned(monkeypatch, budget, *errors, given=None):
    monkeypatch.setattr(Trial, "budget", budget)
    candidate = Fake(rank=5, template=Fake(shifts=1, setting=1), features=Fake(degree=2))
    found, tune = Trial(candidate, "", [*map(Landscape, errors)], 1.0, 1.0), Tuner(given, Team(), silent)
    tune.sweep(found, None)
    tune.refine(found)
    return found


def bowl(shape, shift, rtol):
    return 0.01 * (1 + (shape + 13.3) ** 2 / 4 + (shift + 7.3) ** 2 / 40)


@pytest.mark.parametrize(("budget", "near", "most"), [(COSTLY, 1.0, 40), (USUAL, 0.2, 100), (CHEAP, 0.2, 3100)])
def test_the_tuner_finds_unequal_penalties_within_its_budget(monkeypatch, budget, near, most):
    found = tuned(monkeypatch, budget, bowl)
    assert np.log10(found.best) == pytest.approx([-13.3, -7.3], abs=near + 0.3) and len(found.folds[0].asked) <= most


def test_the_tuner_scores_given_penalties_and_no_others(monkeypatch):
    given = [(1e-3, 1e-3), (1e-13, 1e-7)]
    assert set(tuned(monkeypatch, USUAL, bowl, given=given).scores) == set(given)


def test_of_equal_scores_the_strongest_penalty_wins(monkeypatch):
    assert tuned(monkeypatch, USUAL, lambda a, b, _: 0.01 if max(a, b) < -4.9 else 1.0).best == (1e-5, 1e-5)


def test_pairs_that_trail_on_the_first_fold_skip_the_others_unless_the_leaders_fail_there(monkeypatch):
    first, second = tuned(monkeypatch, USUAL, bowl, bowl).folds
    assert len(second.asked) < 0.7 * len(first.asked)
    assert math.isfinite(tuned(monkeypatch, USUAL, bowl, lambda a, b, _: 0.1 if a > -3 else math.inf).error)


def test_the_tolerance_tightens_while_it_accounts_for_the_error(monkeypatch):
    assert tuned(monkeypatch, USUAL, lambda a, b, rtol: 1e-4 + 30 * rtol).error < 2e-4


def test_penalties_too_weak_to_be_felt_are_not_tried(monkeypatch):
    assert min(tuner._line(tuned(monkeypatch, USUAL, bowl), None, 0)) in (-22, -21)


def search_of(data, **options):
    return Search(Candidates(Reader(data), FitOptions(**options), None))


@pytest.mark.parametrize(("rank", "validation", "budget"), [(2, False, CHEAP), (2, True, USUAL), (30, True, COSTLY)])
def test_the_budget_follows_the_cost(rank, validation, budget):
    search = search_of(sr.Snapshots(bump(X - times(6, 900)[:, None]), times(6, 900), TAU), validation=validation)
    candidate = search.candidates.first
    assert Trial(Fake(**vars(candidate) | {"rank": rank}), "", [], 1.0, 1.0).budget is budget


def test_ranks_that_cannot_win_are_passed_over_and_a_speculative_climb_stays_small():
    noise = np.random.default_rng(0).standard_normal((91, 32))
    search = search_of(sr.Snapshots(noise, T, TAU), template="none")
    search.climb(search.candidates.first, "", is_speculative=True)
    assert [found.rank for found in search.trials] == [1, 2, 3, 4, 6, 8, 12]


def chosen_remedy(data, **options):
    (row,) = [row for row in sr.fit(data, **options).report["trials"] if row["chosen"]]
    return row


def test_a_front_with_a_wake_gets_a_shift_although_an_end_is_not_steady():
    x, t = times(30, 151), times(10, 81)[:, None]
    u = (1 - torch.tanh(x - 6 - 1.5 * t)) * (1 + 0.3 * torch.exp(-0.3 * t))
    row = chosen_remedy(sr.Snapshots(u, t, x=x))
    assert (row["remedy"], row["symmetries"]) == ("a shift along an open axis", ["x"]) and row["error"] < 0.01


def test_a_cubic_law_gets_its_degree():
    amplitude = torch.stack([(1 / start**2 + 2 * T) ** -0.5 for start in (0.6, 1.0, 1.4, 1.8)])
    row = chosen_remedy(sr.Snapshots(amplitude * (X - T).cos(), T, TAU), equation=False)
    assert (row["remedy"], row["degree"]) == ("another degree", 3) and row["error"] < 1e-3


def test_a_wave_that_settles_gets_a_constant_term():
    u = torch.stack([(1 + start * torch.exp(-T)) * (X - T).cos() for start in (-0.5, 1, 2)])
    row = chosen_remedy(sr.Snapshots(u, T, TAU), degree=2, equation=False)
    assert (row["remedy"], row["rank"]) == ("a constant term", 1)


def test_a_good_model_gets_no_costly_remedy():
    report = sr.fit(sr.Snapshots(bump(X - T) * torch.exp(-0.2 * T), T, TAU)).report
    assert [row["remedy"] for row in report["trials"]] == ["first choice"]


def test_a_measured_size_is_a_cause_only_if_it_accounts_for_the_error():
    assert accounts_for(0.05, 0.1) and accounts_for(0.5, math.inf) and not accounts_for(0.04, 0.1)
    assert [len([*noisy(level, Errors(0.08, 0.08, 0.08))]) for level in (0.0011, 0.02)] == [0, 1]


def test_one_front_of_the_wildfire_is_forecast_with_nothing_pinned(shared_data):
    u = np.load(shared_data / "wildfire.npy").reshape(2, 250, -1)[:, 125:, 100:].transpose(2, 0, 1)[None]
    t, x = 2.0 * np.arange(200), np.arange(125)
    forecast = sr.fit(sr.Snapshots(u[:, :140], t[:140], x=x)).predict(u[:, 0], t)
    assert sr.relative_error(forecast.u[:, 140:], u[:, 140:], per_field=True).mean() < 0.03


def test_a_finely_sampled_worm_is_not_called_coarse(shared_data):
    u = np.load(shared_data / "worm.npy")
    assert sr.fit(sr.Snapshots(u, np.arange(600) / 32, x=np.arange(24))).report["cause_code"] == "unknown"
