import copy

import numpy as np
import pytest
import scipy.optimize
import torch

from kerr_readout import HeadSettings, KerrReservoir, fit_ensemble, fit_readout, score
from kerr_readout.methods.fidelity import choose_readout, decide
from kerr_readout.reservoir.head import CrossEntropy, ridge


@pytest.mark.parametrize("bias", [False, True])
def test_the_fit_is_a_minimum_of_the_papers_loss(simulator, bias):
    train, reservoir = simulator.records(12), KerrReservoir.random(3, seed=1)
    before = copy.deepcopy(reservoir.state_dict())
    readout = fit_readout(train, reservoir, HeadSettings(l2=0.01, bias=bias))
    assert all(torch.equal(value, reservoir.state_dict()[name]) for name, value in before.items())
    assert len(readout.head.vector()) == (4 + 1) * 3 + 4 * bias
    x, labels = reservoir(train.traces, train.dt).double(), torch.tensor(train.labels)[:, None].expand(-1, 400)

    def loss_and_gradient(vector):
        vector = torch.tensor(vector, requires_grad=True)
        weights, angles = vector[:12].view(4, 3), vector[12:15]
        logits = (x[..., ::2] * angles.cos() + x[..., 1::2] * angles.sin()) @ weights.T + (vector[15:] if bias else 0)
        loss = torch.nn.functional.cross_entropy(logits.mT, labels) + 0.01 * weights.square().sum()
        return loss.item(), torch.autograd.grad(loss, vector)[0].numpy()

    loss, gradient = loss_and_gradient(readout.head.vector())
    assert loss == pytest.approx(readout.notes["loss"], abs=1e-5)
    assert abs(gradient).max() < 1e-4
    start = np.random.default_rng(0).normal(0, 0.1, len(gradient))
    assert loss < scipy.optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B").fun + 1e-4


def test_the_papers_fidelity_is_reached_over_ten_networks(simulator, held_out):
    pool, reservoirs = simulator.records(400), [KerrReservoir.random(seed=seed) for seed in range(10)]
    results = fit_ensemble([pool[40 * n : 40 * n + 40] for n in range(10)], reservoirs, held_out)
    assert all(readout.notes["converged"] for readout, _ in results)
    assert np.mean([result.peak_fidelity for _, result in results]) > 0.93


def test_the_ensemble_call_equals_single_fits(simulator, held_out, readout):
    torch.set_num_threads(2)
    try:
        results = fit_ensemble(simulator.records(40), [KerrReservoir.random(seed=seed) for seed in (1, 0, 2)], held_out)
    finally:
        torch.set_num_threads(1)
    batched, result = results[1]
    assert batched.readout_index == readout.readout_index
    np.testing.assert_allclose(
        batched.predict_proba(held_out.traces), readout.predict_proba(held_out.traces), atol=1e-3
    )
    assert result.fidelity == pytest.approx(score(readout, held_out).fidelity, abs=1e-3)


def test_an_unfinished_fit_says_so(simulator):
    with pytest.warns(UserWarning, match="did not converge"):
        readout = fit_readout(simulator.records(8), KerrReservoir.random(), HeadSettings(max_steps=2), solver="fused")
    assert not readout.notes["converged"]


def test_the_readout_time_lands_where_shots_separate():
    random, times, labels = np.random.default_rng(0), np.arange(200), np.arange(400) % 2
    lead = 2.5 * np.exp(-(((times - 120) / 40) ** 2)) * (2 * labels[:, None] - 1) + random.normal(size=(400, 200))
    scores = np.stack([-lead, lead], axis=2)
    assert abs(choose_readout(scores, labels)[0] - 120) < 12
    assert choose_readout(scores, labels, slice(150, 200))[0] >= 150


def test_decide_is_argmax_even_with_ties():
    scores = np.random.default_rng(0).integers(0, 3, (50, 20, 5)).astype(float)
    np.testing.assert_array_equal(decide(scores), scores.argmax(axis=2))


@pytest.mark.parametrize("size", [6, 60])
def test_the_hessian_is_the_gradients_slope_for_few_and_for_many_features(size):
    random = np.random.default_rng(0)
    loss = CrossEntropy(random.normal(size=(size, 300)), np.arange(30) % 3, ridge(3, size + False, 0.01))
    matrix, step = 0.1 * random.normal(size=(2, 3, size))

    def expanded(at):
        loss.value(at)
        return loss.expand()

    slope = (expanded(matrix + 1e-5 * step).gradient - expanded(matrix - 1e-5 * step).gradient) / 2e-5
    np.testing.assert_allclose(expanded(matrix).hessian @ step.ravel(), slope, atol=1e-8)
