import numpy as np
import pytest
from scipy.stats import norm
from sklearn.covariance import ledoit_wolf

import kerr_readout as kr
from kerr_readout.methods.baselines.bayes import TemplateLikelihood
from kerr_readout.methods.baselines.filters import shrunk_covariance

FILTERS = [kr.Boxcar, kr.MatchedFilter, kr.PerStateFilter, kr.IQDiscriminant, kr.ShrinkageDiscriminant]
RAMP = np.linspace(0, 0.3, 60)


def gaussian_shots(shots, covariance, seed):
    labels = np.arange(shots) % 2
    noise = np.random.default_rng(seed).multivariate_normal(np.zeros(60), covariance, shots)
    return kr.Records.from_arrays((2 * labels[:, None] - 1) * RAMP + noise, labels)


@pytest.mark.parametrize(
    ("method", "distance"),
    [
        (kr.Boxcar, RAMP.sum() / 60**0.5),
        (kr.MatchedFilter, np.linalg.norm(RAMP)),
        (kr.PerStateFilter, np.linalg.norm(RAMP)),
    ],
)
def test_filters_reach_their_closed_form_in_white_noise(method, distance):
    fitted = method().fit(gaussian_shots(6000, np.eye(60), 0))
    assert kr.score(fitted, gaussian_shots(40_000, np.eye(60), 1)).fidelity == pytest.approx(
        norm.cdf(distance), abs=0.008
    )


def test_the_discriminant_reaches_the_optimum_in_coloured_noise():
    covariance = 0.2 * np.eye(60) + 0.5
    train, test = gaussian_shots(4000, covariance, 0), gaussian_shots(20_000, covariance, 1)
    best = norm.cdf((RAMP @ np.linalg.solve(covariance, RAMP)) ** 0.5)
    assert kr.score(kr.ShrinkageDiscriminant().fit(train), test).fidelity == pytest.approx(best, abs=0.012)
    assert kr.score(kr.PerStateFilter().fit(train), test).fidelity < best - 0.1


@pytest.mark.parametrize("method", [kr.IQDiscriminant, kr.Boxcar])
def test_the_shape_of_the_noise_is_used(method):
    random, labels = np.random.default_rng(0), np.arange(4000) % 2
    noise = random.normal(size=(4000, 20, 2)) * [12, 0.5] @ [[0.8, 0.6], [-0.6, 0.8]]
    shots = kr.Records.from_arrays(noise + labels[:, None, None] * [1, 0], labels)
    assert kr.score(method().fit(shots[:500]), shots[500:]).fidelity > 0.98
    as_they_are = kr.score(method().fit(shots[:500], calibrate=False), shots[500:]).fidelity
    assert as_they_are < 0.7 if method is kr.Boxcar else as_they_are > 0.98


def test_shrinkage_is_ledoit_and_wolfs():
    residuals = np.random.default_rng(0).normal(size=(15, 40)) * np.linspace(1, 4, 40)
    np.testing.assert_allclose(shrunk_covariance(residuals), ledoit_wolf(residuals, assume_centered=True)[0])


@pytest.mark.parametrize("method", FILTERS)
@pytest.mark.parametrize("shots", [4, 8])
def test_filters_survive_far_fewer_shots_than_samples(method, shots, simulator, held_out):
    fitted = method().fit(simulator.records(shots))
    assert kr.score(fitted, held_out).peak_fidelity > 0.8
    assert set(fitted.predict(held_out.traces[:40, :, 0])) == set(held_out.states)


def test_the_analytic_filter_is_the_matched_one_with_endless_shots(simulator, held_out):
    analytic = kr.score(kr.AnalyticFilter(simulator.system).fit(simulator.records(40)), held_out)
    assert analytic.peak_fidelity == pytest.approx(
        kr.score(kr.MatchedFilter().fit(simulator.records(1200)), held_out).peak_fidelity, abs=0.006
    )


@pytest.mark.slow
def test_the_fast_ceiling_follows_the_exact_posterior_and_tops_the_filters(simulator, held_out):
    ceiling = TemplateLikelihood.of_simulator(simulator)
    logits = ceiling.scores(held_out.traces)[:, -1]
    # The shots on which a filter and the ceiling disagree are the ones that test it.
    filtered = kr.PerStateFilter().fit(simulator.records(400))
    hard = np.flatnonzero(filtered.predict(held_out.traces) != ceiling.predict(held_out.traces))[:40]
    exact = kr.state_posterior(simulator.system, held_out.traces[hard], held_out.dt)
    assert np.mean(exact.argmax(axis=1) == logits[hard].argmax(axis=1)) > 0.85
    assert kr.score(ceiling, held_out).fidelity > kr.score(filtered, held_out).fidelity + 0.01


@pytest.mark.slow
def test_the_recurrent_network_learns_the_task(simulator, held_out):
    network = kr.RecurrentNetwork(steps=200).fit(simulator.records(1200))
    assert network.parameter_count == 3 * 16 * (2 + 16 + 2) + 4 * 17
    assert kr.score(network, held_out).fidelity > 0.93
