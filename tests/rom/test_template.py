import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from toys import TAU, bump, close, points, tensor, times

import sropinf_torch as sr
from sropinf_torch.learn.reduce.align import align, templates
from sropinf_torch.rom.basis import pod
from sropinf_torch.space.layout import Layout


def aligned(data, template):
    return align(data, templates(data, Layout.of(data), template)[0])


def lopsided(x):
    return bump(x) + 0.6 * bump(x - 1.1, 4.0)


@given(st.floats(-12, 12), st.floats(-3, 3), st.sampled_from([1, 2, 3, "first"]), st.sampled_from([48, 49]))
def test_alignment_freezes_a_travelling_wave_and_follows_it_round_the_domain(speed, start, template, size):
    t = times(2, 41)
    result = aligned(sr.Snapshots(lopsided(points(size) - start - speed * t[:, None]), t, TAU), template)
    assert (result.shift[:, 0] - result.shift[0] - speed * t).abs().max() < 1e-9
    close(result.u, result.u[:1], 1e-9)
    assert result.template.layout.dot(result.u, result.template.tangents()).abs().max() < 1e-10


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
    spectral, spline = (aligned(sr.Snapshots(u, single.t, TAU, spline=spline), 1).u for spline in (False, True))
    assert float((spline - spectral).norm() / spectral.norm()) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("shape", [(30, 20), (20, 30), (600, 700)])
def test_pod_matches_the_weighted_svd(shape):
    rng = np.random.default_rng(0)
    u = tensor((rng.standard_normal((shape[0], 15)) * 0.3 ** np.arange(15)) @ rng.standard_normal((15, shape[1])))
    x = points(shape[1]) + 0.3 * torch.sin(points(shape[1]))
    layout = Layout.of(sr.Snapshots(u, times(1, shape[0]), TAU, x=x))
    modes, amplitudes = pod(layout, u[:, None], 12)
    close(layout.dot(modes, modes), np.eye(12), 1e-12)
    expected = torch.linalg.svdvals(u * layout.grid.weights.sqrt())[:12] / shape[0] ** 0.5
    np.testing.assert_allclose(amplitudes, expected, rtol=1e-8)
