"""Each part of the twin's model and of its fit, against something that shares no code with it."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.signal
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

from kerr_readout.twin.budget import Budget
from kerr_readout.twin.chain import Chain, Ladder, update_chain
from kerr_readout.twin.noise import Noise, autoregressive_covariance, find_spurs
from kerr_readout.twin.paths import Paths, RingDowns, Templates
from kerr_readout.twin.resonator import OWN_CORNERS, Resonator, Response

BINS = 80
TIMES = np.arange(BINS) + 0.5


def test_path_weights_are_the_markov_chains():
    rates = np.array([[0, 2e-4, 0], [3e-3, 0, 1e-3], [0, 5e-3, 0]])
    paths = Paths.likely(rates, 50)
    ends = np.zeros((3, 3))
    np.add.at(ends, (paths.first, paths.last), Chain(rates, np.eye(3), np.ones((3, 3, 51))).path_weights(paths))
    np.testing.assert_allclose(ends, scipy.linalg.expm(50 * (rates - np.diag(rates.sum(axis=1)))), atol=0.003)


def filtered_output(width, distance, coupling, detuning_at):
    """Of a resonator behind a driven Purcell filter, under a unit step; scaled to 1 on resonance."""

    def slopes(time, fields):
        inner, outer = fields
        return [
            -1j * detuning_at(time) * inner - 1j * coupling * outer,
            1 - (width / 2 + 1j * distance) * outer - 1j * coupling * inner,
        ]

    outer = scipy.integrate.solve_ivp(slopes, (0, BINS), [0j, 0j], t_eval=TIMES, max_step=0.05).y[1]
    return (1 - (width / 2 + 1j * distance) * outer) / (1 - 2j * distance / width)


@pytest.mark.parametrize(("width", "distance", "coupling"), [(0.25, 0.03, 0.09), (1.5, -0.3, 0.2)])
def test_a_path_through_a_purcell_filter_solves_the_two_modes_equations(width, distance, coupling):
    detunings = np.array([0.04, -0.06])
    load = coupling**2 / (width / 2 + 1j * distance)
    response = Response(2 * load.real, detunings + load.imag, 0j, 2 * load.real / width, 2 * distance / width)
    steady = response.modes.to_step(BINS)
    for own, detuning in zip(steady, detunings, strict=True):
        np.testing.assert_allclose(own, filtered_output(width, distance, coupling, lambda _, d=detuning: d), atol=0.03)
    paths = Paths(np.array([[1, 0, 1]]), np.array([[30, 45]]), np.ones(1), BINS)
    found = steady[paths.course[0], np.arange(BINS)] + RingDowns(paths).of(steady, response.modes.poles_after_jump)[0]
    exact = filtered_output(width, distance, coupling, lambda time: detunings[int(not 30 <= time < 45)])
    np.testing.assert_allclose(found[2:], exact[2:], atol=0.005)


def test_with_no_filter_the_response_is_one_pole_behind_the_drives_rise():
    response = Response(0.2, np.array([0.07]), -0.5 + 0.1j, rise=4.0)
    pole = 0.1 + 0.07j
    field = scipy.integrate.solve_ivp(
        lambda t, a: 0.1 * (1 - np.exp(-t / 4)) - pole * a, (0, BINS), [0j], t_eval=TIMES, max_step=0.1
    ).y[0]
    np.testing.assert_allclose(
        response.modes.to_step(BINS)[0], field + response.through * (1 - np.exp(-TIMES / 4)), atol=3e-3
    )


@given(st.integers(0, 1000))
def test_the_ring_downs_gradient_is_their_adjoint(seed):
    random = np.random.default_rng(seed)
    rings = RingDowns(Paths.likely(np.array([[0, 0.01], [0.02, 0]]), 12))
    poles = Response(0.5, random.normal(0, 0.3, 2), 0j, filter_ratio=0.3).modes.poles_after_jump
    steady, pulls = (random.normal(size=(rows, 12, 2)) @ [1, 1j] for rows in (2, len(rings.paths.first)))
    assert np.vdot(pulls, rings.of(steady, poles)) == pytest.approx(np.vdot(rings.gradient(pulls, poles), steady))


def random_resonator(seed, components):
    """Some of its amounts are switched off."""
    random = np.random.default_rng(seed)
    bins, levels = 9, 3
    response = Response(0.5, random.normal(0, 0.3, levels), -0.5 + 0.1j, 0.3, 0.2, rise=1.5, squeeze=0.2 - 0.3j)
    variances = (random.random(1 + 2 * bins + levels * OWN_CORNERS) < 0.7).astype(float)
    amounts = variances * (random.normal(size=(len(variances), 2)) @ [1, 1j])
    return Resonator(response, amounts, variances, bins, components)


def central_differences(function, resonator, count):
    """In the first so many parameters, along the last axis."""
    start, step = resonator.parameters, 1e-5
    nudges = step * np.eye(len(start))[:count]
    above, below = ([function(resonator.with_parameters(each)) for each in start + sign * nudges] for sign in (1, -1))
    return np.moveaxis(np.subtract(above, below), 0, -1) / (2 * step)


@pytest.mark.parametrize("components", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_the_resonators_derivatives_are_its_central_differences(seed, components):
    resonator = random_resonator(seed, components)
    expected = central_differences(lambda each: each.measured(each.steady), resonator, len(resonator.parameters))
    np.testing.assert_allclose(resonator.jacobian(), expected, atol=1e-4)

    size = len(resonator.response.vector)
    places = resonator.drive_places
    pulls = np.zeros_like(expected)
    pulls[..., places] = np.random.default_rng(seed).normal(size=pulls[..., places].shape)
    expected = central_differences(lambda each: np.vdot(pulls, each.jacobian()), resonator, size)
    np.testing.assert_allclose(resonator.drive_gradient(pulls[..., places]), expected, atol=1e-3)


def test_the_likelihood_integrates_gain_and_phase_out():
    random = np.random.default_rng(0)
    fields = random.normal(size=(3, 4, 2)) @ [1, 1j]
    white = random.normal(size=(5, 8))
    variances = np.array([0.2, 0.05])
    means = fields.view(float)
    wanders = np.stack([means, (1j * fields).view(float)])
    found = Templates(*map(torch.tensor, (means, wanders, variances))).log_likelihoods(torch.tensor(white)).numpy()
    alone = scipy.stats.norm.logpdf(white).sum(axis=1)
    for path, mean in enumerate(means):
        covariance = np.eye(8) + wanders[:, path].T * variances @ wanders[:, path]
        np.testing.assert_allclose(
            found[:, path], scipy.stats.multivariate_normal(mean, covariance).logpdf(white) - alone
        )


def scatter_of(noise):
    flat = noise.reshape(len(noise), -1)
    return flat.T @ flat / len(flat)


def test_the_autoregression_finds_a_colour_of_its_own_in_each_quadrature():
    white = np.random.default_rng(0).normal(size=(2, 300, 100))
    noise = np.stack([scipy.signal.lfilter([1], [1, -0.8], white[0]), 0.3 * white[1]], axis=2)[:, 60:]
    found = autoregressive_covariance(scatter_of(noise), 300, 2, highest_order=8)
    np.testing.assert_allclose(found[0::2, 0::2], scipy.linalg.toeplitz(0.8 ** np.arange(40)) / (1 - 0.8**2), atol=0.2)
    np.testing.assert_allclose(found[1::2, 1::2], 0.09 * np.eye(40), atol=0.005)


def test_white_noise_gets_no_colour_and_no_spur():
    scatter = scatter_of(np.random.default_rng(0).normal(size=(60, 50, 2)))
    found = autoregressive_covariance(scatter, 60, 2, highest_order=8)
    np.testing.assert_allclose(found, found[0, 0] * np.eye(100), atol=1e-12)
    assert not find_spurs(scatter, 60, found, 2)


@pytest.mark.parametrize("cycles", [-2.3, 11.6])
def test_a_spur_is_found_at_its_frequency_and_strength(cycles):
    random = np.random.default_rng(0)
    wave = 0.7 * np.exp(2j * np.pi * cycles * np.arange(50) / 50)
    spurs = wave * np.exp(2j * np.pi * random.random((400, 1)))
    scatter = scatter_of(random.normal(size=(400, 100)) + spurs.view(float))
    (spur,) = find_spurs(scatter, 400, np.eye(100), 2)
    assert spur.cycles == pytest.approx(abs(cycles), abs=0.03)
    np.testing.assert_allclose(spur.covariance, scatter_of(np.outer([1, 1j], wave).view(float)), atol=0.03)


def test_noise_is_continued_with_its_own_correlations():
    def exact(bins):
        return scipy.linalg.toeplitz(0.7 ** np.arange(bins) + 0.5 * np.cos(0.9 * np.arange(bins)))

    np.testing.assert_allclose(Noise.of(exact(40)).over(60, 1).covariance, exact(60), atol=0.1)
    np.testing.assert_allclose(Noise.of(exact(40)).over(25, 1).covariance, exact(25), atol=1e-12)


@pytest.mark.parametrize("warm", [0.002, 0.15])
def test_the_chains_update_returns_the_chain_that_gave_its_counts(warm):
    ladder = Ladder.of_names("ge").with_leak(1)
    usual = Chain.usual(ladder, 40)
    timing = usual.timing.copy()
    timing[1, 2] = 40 * scipy.stats.norm.pdf(np.arange(41), 15, 4)
    rates = np.array([[0, 1, 0.1], [20, 0, 10], [0.1, 10, 0]]) * 1e-4
    chain = replace(usual, rates=rates, timing=timing, preparation=np.array([[1 - warm, warm, 0], [warm, 1 - warm, 0]]))
    paths = Paths.likely(rates, 40)
    found = update_chain(usual, ladder, paths, 20_000 * chain.path_priors(paths))
    np.testing.assert_allclose(found.rates[1], rates[1], rtol=0.05)
    np.testing.assert_allclose(found.preparation, chain.preparation, atol=2e-4)
    np.testing.assert_allclose(found.timing[1, 2], timing[1, 2], atol=0.2)


@pytest.mark.parametrize(
    ("names", "rungs", "skipped"),
    [
        (("e", "f", "g"), [1, 2, 0], []),
        (("Excited", "ground"), [1, 0], []),
        (("g", "f"), [0, 2], [1]),
        (("0", "2"), [0, 2], [1]),
        (("-1", "1"), [0, 1], []),
        (("00", "01", "10", "11"), [0, 1, 1, 2], []),
        (("after pi", "g"), [1, 0], []),
        (("bright", "dark"), [0, 0], []),
    ],
)
def test_the_usual_names_give_the_order_and_others_none(names, rungs, skipped):
    ladder = Ladder.of_names(names)
    assert (ladder.rungs.tolist(), ladder.skipped_rungs.tolist()) == (rungs, skipped)


@given(st.permutations(range(3)))
def test_jumps_order_states_whose_names_do_not(rungs):
    jumps = 20.0 * (np.subtract.outer(rungs, rungs) == 1)
    unnamed = Ladder.of_names("abc")
    assert unnamed.ordered_by(jumps, np.ones(3)).rungs.tolist() == rungs
    assert not unnamed.ordered_by(jumps / 40, np.ones(3)).is_ordered


def test_only_noise_is_answered_with_more_power():
    advice = {cause: Budget(*np.eye(4)[index]).advice(True).lower() for index, cause in enumerate(Budget._fields)}
    assert [cause for cause, words in advice.items() if "more power" in words] == ["noise"]
    assert "fewer photons" in advice["leaks"]
    assert "more power" not in Budget(0, 0.1, 0, 0.5).advice(True).lower(), "it would leak more"
