import tracemalloc

import numpy as np
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix, spm_hrf
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec

from hhrf_nipype.model.hrf import family
from hhrf_nipype.model.hrf.basis import Basis
from hhrf_nipype.model.hrf.features import describe
from hhrf_nipype.model.subject.design import build_design, convolve, cosine_drift
from hhrf_nipype.simulation.studies import TIMES, regressors, sustained_response


@pytest.mark.parametrize("basis", [Basis(), Basis(12, 4, 20.0, pinned=False)])
def test_convolution_equals_quadrature(basis):
    events = [[-7.3, 10.0, 1.0], [2.25, 0.4, -2.0], [2.4, 0.0, 1.5], [31.0, 55.0, 0.5]]
    times = 0.35 + 1.7 * np.arange(40)
    expected = np.zeros((len(times), basis.size))
    for row, time in enumerate(times):
        for onset, duration, amplitude in events:
            low, high = np.clip([time - onset - duration, time - onset], 0, basis.window)
            if duration == 0:
                expected[row] += amplitude * basis.values(low) * (0 < low < basis.window)
            elif high > low:
                expected[row] += amplitude * quad_vec(basis.values, low, high)[0]
    assert_allclose(convolve(basis, events, times), expected, atol=1e-7)


def test_very_many_events_add_up_in_little_memory(rng):
    events, times = (
        np.c_[rng.uniform(0, 2000, (20_000, 2)) / [1, 500], np.ones(20_000)],
        np.arange(2000.0),
    )
    in_parts = sum(convolve(Basis(), part, times) for part in np.split(events, 100))
    tracemalloc.start()
    whole, peak = convolve(Basis(), events, times), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(whole, in_parts, atol=1e-9)
    # All at once, one array of their responses alone would take 88 MiB.
    assert peak < 20 * 2**20


def test_full_splines_sum_to_one_and_pinned_ones_end_at_zero():
    assert_allclose(Basis(pinned=False).on_grid.sum(axis=1), 1)
    assert_allclose(Basis().on_grid[[0, -1]], 0, atol=1e-12)


def test_canonical_hrf_is_nilearns():
    theirs = spm_hrf(1.0, oversampling=1000)
    ours = family.canonical_hrf(np.linspace(0, 32, len(theirs)))
    assert_allclose(ours, theirs / theirs.max(), atol=2e-3)
    fitted = Basis().on_grid @ family.canonical(Basis())
    assert_allclose(fitted, family.canonical_hrf(Basis().grid), atol=5e-3)


@pytest.mark.parametrize(("n_volumes", "tr"), [(200, 2.0), (333, 0.8), (50, 1.0)])
def test_drift_spans_nilearns(n_volumes, tr):
    theirs = make_first_level_design_matrix(tr * np.arange(n_volumes), high_pass=1 / 128).values
    ours = cosine_drift(n_volumes, tr, 128)
    assert ours.shape == theirs.shape
    assert_allclose(ours @ np.linalg.pinv(ours) @ theirs, theirs, atol=1e-9)


def test_collinear_and_tiny_confounds(rng):
    x, y = rng.normal(size=(2, 60))
    confounds = [x, 1e-8 * y, 3 * x + 5, np.zeros(60)]
    design = build_design(
        Basis(), ["a"], {}, n_volumes=60, tr=1, confounds=confounds, censored=[4]
    )
    assert design.nuisance.shape == (60, 3) and design.n_free == 56


def test_the_simulator_and_the_splines_agree():
    events, times = np.array([[3.3, 0], [20.1, 4.5]]), 0.7 * np.arange(100)
    direct = regressors(sustained_response(0, 1)[None], events, times)[0]
    splines = convolve(Basis(), np.c_[events, [1, 1]], times) @ family.canonical(Basis())
    assert_allclose(splines, direct, atol=0.01)


def test_features_of_known_curves():
    basis, fine = Basis(40), np.arange(0, 30, 0.001)
    curves = [np.interp(basis.grid, TIMES, sustained_response(*s)) for s in [(0, 1), (3, 7)]]
    shapes = basis.fit(np.array(curves)) * [[2], [-3]]
    features = describe(basis, shapes)
    assert_allclose(features.peak, [2, -3], atol=0.01)
    for index, curve in enumerate(shapes @ basis.values(fine).T / features.peak[:, None]):
        assert features.peak_time[index] == pytest.approx(fine[curve.argmax()], abs=0.02)
        assert features.width[index] == pytest.approx(np.ptp(fine[curve > 0.5]), abs=0.02)
        assert features.onset[index] == pytest.approx(fine[curve > 0.1][0], abs=0.03)


def test_a_peak_is_sought_on_the_side_that_is_asked_for_even_beside_a_deeper_undershoot():
    basis = Basis()
    lobe, signs = family.canonical(basis).clip(0), np.outer([1, -1], np.ones(len(basis.grid)))
    features = describe(basis, np.array([lobe - 2 * np.roll(lobe, 6), -lobe]), signs)
    assert_allclose(features.peak_time, 5, atol=0.5)
    assert np.sign(features.peak).tolist() == [1, -1]
    assert all(np.isfinite(gradient).all() for gradient in features.gradients.values())


@pytest.mark.parametrize("name", ["peak", "peak_time", "width", "onset"])
def test_feature_gradients_match_finite_differences(name):
    basis = Basis()
    shape = -2 * family.path(basis)[[12]]
    step = 1e-4 * np.eye(basis.size)
    up, down = (getattr(describe(basis, shape + sign * step), name) for sign in (1, -1))
    gradient = describe(basis, shape).gradients[name][0]
    assert_allclose(gradient, (up - down) / 2e-4, atol=0.04 * np.abs(gradient).max())
