"""Probabilities that a decoder can use as they are."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from lab import lab_records, line

import kerr_readout as kr
from kerr_readout.methods.fidelity import reliability
from kerr_readout.methods.odds import Folds, OddsCurve, _Loss, softmax


def trial(shots, states, seed=0):
    random = np.random.default_rng(seed)
    labels = np.arange(shots) % states
    return Folds(np.arange(shots), labels, 3 * np.eye(states)[labels] + 2 * random.normal(size=(shots, states)))


@given(st.integers(2, 5), st.integers(0, 99))
def test_calibration_changes_no_decision(states, seed):
    logits = 10 * trial(200, states, seed + 100).logits
    assert (OddsCurve.fit(trial(30, states, seed))(logits).argmax(axis=1) == logits.argmax(axis=1)).all()


def test_the_gradient_is_that_of_the_loss():
    _, labels, logits, _ = trial(50, 3)
    loss = _Loss(np.stack([logits.T, 0.5 * logits.T]), labels, worth=20)
    point = np.random.default_rng(1).normal(size=24)
    np.testing.assert_allclose(loss(point)[1], scipy.optimize.approx_fprime(point, lambda at: loss(at)[0]), atol=1e-4)


def test_a_known_curve_is_found_again():
    random = np.random.default_rng(0)
    logits = np.column_stack([np.zeros(40_000), random.normal(0, 6, 40_000)])
    true = OddsCurve(np.array([0.5, 0.5]), np.full((2, 2), 0.05))
    labels = (random.random(40_000) < softmax(true(logits))[:, 1]).astype(int)
    found = OddsCurve.fit(Folds(np.arange(40_000), labels, logits))
    np.testing.assert_allclose(
        [*found.slopes, found.floors[0, 1], found.floors[1, 0]], [0.5, 0.5, 0.05, 0.05], rtol=0.2
    )


def test_a_few_shots_that_are_all_read_right_make_no_state_certain():
    def logits(places):
        """Of four states on a line. The middle ones never lead by much."""
        return -((places[:, None] - 8 * np.arange(4)) ** 2) / 2

    labels = np.arange(40) % 4
    curve = OddsCurve.fit(Folds(np.arange(40), labels, logits(8 * labels + np.random.default_rng(0).normal(size=40))))
    assert softmax(curve(logits(np.linspace(-5, 30, 200)))).max() < 0.99


def badly_prepared(shots, seed):
    """One shot in twenty is in the other state, and nothing else goes wrong."""
    records = lab_records(shots, seed=seed, noise=1.5, lifetime=1e6)
    is_flipped = np.random.default_rng([seed, 1]).random(shots) < 0.05
    return kr.Records(records.traces, records.labels ^ is_flipped, records.states, records.dt, records.time_unit)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_every_methods_doubt_is_the_share_of_its_errors_on_traces():
    baselines = {name: name for name in ("boxcar", "matched", "per_state", "iq", "lda", "mixture", "twin", "ngrc")}
    baselines["gru"] = kr.RecurrentNetwork(steps=100)
    result = kr.compare(badly_prepared(1500, 0), badly_prepared(4000, 1), baselines=baselines, solver="fused")
    assert len(result.scores) == 12
    for name, score in result.scores.items():
        bands = reliability([score])
        assert sum(band.shots for band in bands if band.expected < 0.01) == 0, name
        assert sum(band.shots * abs(band.expected - band.observed) for band in bands) < 0.025 * score.shots, name


@pytest.mark.slow
def test_a_feedlines_odds_are_fitted_after_its_crosstalk_is_taken_out():
    train, test = line(1500, pull=0.45, noise=1.2), line(3000, seed=1, pull=0.45, noise=1.2)
    for score in (
        kr.compare(train, test, baselines={"per_state": "per_state"}, solver="fused").scores["per_state"].qubits
    ):
        bands = reliability([score])
        expected, observed = (sum(band.shots * band[part] for band in bands) for part in (1, 2))
        assert abs(expected - observed) < 8 + 0.4 * observed


@pytest.mark.slow
@pytest.mark.parametrize("method", [kr.MatchedFilter, kr.PerStateFilter, kr.ShrinkageDiscriminant, kr.Twin])
def test_no_method_for_traces_depends_on_the_channels_relative_scale(method):
    train, test = lab_records(400, noise=4), lab_records(1000, noise=4, seed=1)
    scaled = method().fit(kr.Records(train.traces * [1e-3, 1], train.labels, train.states, train.dt))
    assert np.mean(scaled.predict(test.traces * [1e-3, 1]) == method().fit(train).predict(test.traces)) > 0.98


def test_unequal_quadratures_under_a_tone_get_a_warning():
    train = lab_records(200, samples=80, tone=0.1)
    with pytest.warns(UserWarning, match="noise of I and of Q differs by a factor"):
        kr.Boxcar().fit(kr.Records(train.traces * [10, 1], train.labels, train.states, 1), intermediate_frequency=0.1)
