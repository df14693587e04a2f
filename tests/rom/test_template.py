import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from toys import TAU, bump, close, points, tensor, times

import sropinf_torch as sr
from sropinf_torch.learn.reduce.align import align
from sropinf_torch.learn.reduce.samples import pod
from sropinf_torch.learn.reduce.survey import survey_of
from sropinf_torch.learn.reduce.team import Reader
from sropinf_torch.learn.reduce.templates import candidate_frames


def aligned(data, template):
    survey = survey_of(Reader(data))
    return align(survey, candidate_frames(survey, survey.layout(None), template)[:1])[0]


def fields(result):
    return result.span.lift(result.coordinates)


def lopsided(x):
    return bump(x) + 0.6 * bump(x - 1.1, 4.0)


@given(st.floats(-12, 12), st.floats(-3, 3), st.sampled_from([1, 2, 3, "first"]), st.sampled_from([48, 49]))
def test_alignment_freezes_a_travelling_wave_and_follows_it_round_the_domain(speed, start, template, size):
    t = times(2, 41)
    result = aligned(sr.Snapshots(lopsided(points(size) - start - speed * t[:, None]), t, TAU), template)
    assert (result.shift[:, 0] - result.shift[0] - speed * t).abs().max() < 1e-9
    close(fields(result), fields(result)[:1], 1e-9)
    assert result.template.layout.dot(fields(result), result.template.tangents()).abs().max() < 1e-10


def test_any_template_gives_the_closed_form_for_a_cosine(single):
    close(aligned(single, torch.cos(points(256))).shift, aligned(single, 1).shift, 1e-10)


def test_a_profile_is_followed_without_jumping_when_another_peak_overtakes_it():
    t, x = times(1, 21)[:, None], points(64)
    u = bump(x - t, 8.0) + (0.7 + 0.6 * t) * bump(x - t - torch.pi, 8.0)
    close(aligned(sr.Snapshots(u, t, TAU), bump(x, 8.0)).shift, t, 1e-9)


@pytest.mark.parametrize("template", [1, [[1, 1], [1, -1]], "first"])
def test_two_shifts_are_found_together(template):
    t, x, y = times(3, 31)[:, None, None], points(32)[:, None], points(31)
    u = lopsided(x - 2.5 * t) * bump(y + t + 0.3 * torch.sin(x - 2.5 * t))
    shift = aligned(sr.Snapshots(u[None], t, (TAU, TAU)), template).shift
    close(shift - shift[0], t[:, 0] * tensor([2.5, -1]), 1e-8)


@pytest.mark.parametrize(("size", "expected"), [(40, 8.7e-4), (256, 3.4e-7)])
def test_spline_alignment_differs_from_spectral_by_the_reference_amount(single, size, expected):
    u = torch.fft.irfft(torch.fft.rfft(single.u, norm="forward"), size, norm="forward")
    spectral, spline = (fields(aligned(sr.Snapshots(u, single.t, TAU, spline=spline), 1)) for spline in (False, True))
    assert float((spline - spectral).norm() / spectral.norm()) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("shape", [(30, 20), (20, 30), (600, 700)])
def test_pod_matches_the_weighted_svd(shape):
    rng = np.random.default_rng(0)
    u = tensor((rng.standard_normal((shape[0], 15)) * 0.3 ** np.arange(15)) @ rng.standard_normal((15, shape[1])))
    x = points(shape[1]) + 0.3 * torch.sin(points(shape[1]))
    samples, amplitudes = pod(aligned(sr.Snapshots(u, times(1, shape[0]), TAU, x=x), "none"), 12)
    layout, modes = samples.basis.layout, samples.basis.modes
    close(layout.dot(modes, modes), np.eye(12), 1e-12)
    expected = torch.linalg.svdvals(u * layout.grid.weights.sqrt())[:12] / shape[0] ** 0.5
    np.testing.assert_allclose(amplitudes, expected, rtol=1e-8)


@pytest.mark.parametrize("spline", [False, True])
def test_many_short_lines_are_moved_as_the_grid_moves_them(spline):
    u = tensor(np.random.default_rng(0).standard_normal((1, 2, 3, 8, 9, 7)))
    data = sr.Snapshots(u, [0, 1], (TAU, None, 2.0), spline=spline)
    shift = tensor([[[0.3, -1.1], [7.0, 0.2]]])
    close(aligned(data, "first").template.move(u, shift), data.grid.shift(u, shift), 1e-13)
