import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from kerr_readout import InputError, KerrReservoir
from kerr_readout.reservoir.equation import Network
from kerr_readout.reservoir.solver import integrate

SOLVERS = pytest.mark.parametrize("solver", ["torchdiffeq", "fused"])


def amplitudes(quadratures):
    values = quadratures.numpy()
    return (values[..., ::2] + 1j * values[..., 1::2]) / 2**0.5


def noisy(*shape, complex_=False):
    values = np.random.default_rng(0).normal(1, 6, (*shape, 2))
    return values @ [1, 1j] if complex_ else values[..., 0].copy()


def by_scipy(reservoir, signal, dt):
    coupling, feed, kerr, gamma = (value.double().numpy() for value in reservoir.network)

    def slope(_, beta, u):
        own = gamma / 2 * (-beta + 1j * kerr * abs(beta) ** 2 * beta + feed @ u)
        return own - 0.5j * gamma**0.5 * (coupling @ (gamma**0.5 * beta))

    states = [np.zeros(len(gamma), complex)]
    for u in signal:
        states.append(solve_ivp(slope, (0, dt), states[-1], "DOP853", args=(u,), rtol=1e-11, atol=1e-12).y[:, -1])
    return np.array(states[1:])


@SOLVERS
def test_a_linear_network_follows_its_closed_form(solver):
    reservoir, signal = KerrReservoir.random(4, nonlinearity=0, gamma=0.9), noisy(1, 60)
    generator = 0.45 * (-np.eye(4) - 1j * reservoir.coupling.numpy())
    step = scipy.linalg.expm(generator * 0.05)
    kick = np.linalg.solve(generator, (step - np.eye(4)) @ (0.45 * reservoir.input_weights.numpy()[:, 0]))
    expected = [sum(np.linalg.matrix_power(step, n - m) @ kick * signal[0, m] for m in range(n + 1)) for n in range(60)]
    np.testing.assert_allclose(amplitudes(reservoir(signal, 0.05, solver=solver))[0], expected, atol=3e-5)


@SOLVERS
def test_a_nonlinear_network_matches_scipy(solver):
    reservoir = KerrReservoir.random(3, gamma=(0.3, 0.7, 1.4), inputs=2, mu=3)
    signal = noisy(1, 80, 2, complex_=True)
    measured = amplitudes(reservoir(signal, 0.025, solver=solver))[0]
    np.testing.assert_allclose(measured, by_scipy(reservoir, signal[0], 0.025), atol=5e-4)


def test_the_error_falls_at_fourth_order():
    reservoir = KerrReservoir.random(2, mu=2).double()
    expected = by_scipy(reservoir, np.full((1, 1), 2.0), 4.0)[-1]
    errors = [abs(amplitudes(reservoir(np.full((1, n), 2.0), 4 / n))[0, -1] - expected).max() for n in (32, 64, 128)]
    assert -np.polyfit(np.log([32, 64, 128]), np.log(errors), 1)[0] == pytest.approx(4, abs=0.3)


@SOLVERS
def test_one_node_settles_on_its_steady_state(solver):
    beta = amplitudes(KerrReservoir([[-0.5]], [[2.0]], [0.1], 2.0)(np.full((1, 400), 1.5), 0.05, solver=solver))
    photons = brentq(lambda n: n * (1 + (0.1 * n + 0.5) ** 2) - 9, 0, 9)
    assert beta[0, -1, 0] == pytest.approx(3 / (1 - 1j * (0.1 * photons + 0.5)), abs=1e-4)


@SOLVERS
@given(cut=st.integers(1, 39), seed=st.integers(0, 99))
def test_it_is_causal_and_can_resume(solver, cut, seed):
    reservoir, signal = KerrReservoir.random(2, seed=seed), noisy(3, 40)
    whole, start = reservoir(signal, 0.025, solver=solver), reservoir(signal[:, :cut], 0.025, solver=solver)
    torch.testing.assert_close(start, whole[:, :cut])
    torch.testing.assert_close(reservoir(signal[:, cut:], 0.025, state=start[:, -1], solver=solver), whole[:, cut:])


@given(nodes=st.integers(1, 12), shots=st.integers(1, 70), complex_=st.booleans(), seed=st.integers(0, 99))
def test_the_solvers_agree_to_rounding(nodes, shots, complex_, seed):
    reservoir, signal = KerrReservoir.random(nodes, seed=seed, gamma_spread=0.5), noisy(shots, 35, complex_=complex_)
    torch.testing.assert_close(reservoir(signal, 0.025, solver="fused"), reservoir(signal, 0.025), atol=1e-4, rtol=0)


@given(nodes=st.integers(1, 10), alpha=st.floats(0.1, 3), seed=st.integers(0, 1000))
def test_random_networks_keep_the_papers_ranges(nodes, alpha, seed):
    reservoir = KerrReservoir.random(nodes, alpha=alpha, seed=seed)
    assert torch.equal(reservoir.coupling, reservoir.coupling.T)
    assert torch.linalg.matrix_norm(reservoir.coupling, 2) == pytest.approx(alpha, rel=1e-5)
    assert reservoir.input_weights.abs().max() <= 5
    assert 0 <= reservoir.nonlinearity.min() <= reservoir.nonlinearity.max() <= 0.1
    assert not list(reservoir.parameters())


def test_gradients_match_finite_differences():
    reservoir = KerrReservoir.random(2).double()
    assert torch.autograd.gradcheck(lambda u: reservoir(u, 0.05), torch.tensor(noisy(1, 5), requires_grad=True))


def test_it_runs_in_a_precision_that_numpy_lacks():
    signal = noisy(2, 5)
    coarse = KerrReservoir.random(2).to(torch.bfloat16)(signal, 0.025)
    torch.testing.assert_close(coarse.float(), KerrReservoir.random(2)(signal, 0.025), atol=0.05, rtol=0.05)


@pytest.mark.parametrize("dt", [0.025, 0.4], ids=["one step", "refined"])
def test_the_fused_adjoint_matches_backpropagation_through_torchdiffeq(dt):
    def gradients(solver):
        network = Network(*(v.clone().requires_grad_() for v in KerrReservoir.random(3, gamma_spread=0.5).network))
        signal = torch.tensor(noisy(37, 12, 1, complex_=True), dtype=torch.complex64, requires_grad=True)
        state = torch.ones(37, 6, requires_grad=True)
        return torch.autograd.grad(
            integrate(network, signal, dt, state, solver).sin().mean(), [*network, signal, state]
        )

    for fused, reference in zip(gradients("fused"), gradients("torchdiffeq"), strict=True):
        assert (fused - reference).abs().max() < 2e-3 * reference.abs().max()


@SOLVERS
def test_a_step_that_would_diverge_is_refined_and_a_hopeless_one_reported(solver):
    reservoir, signal = KerrReservoir.random(2), np.full((1, 6), 60.0)
    expected = by_scipy(reservoir, signal.T, 0.25)
    np.testing.assert_allclose(
        amplitudes(reservoir(signal, 0.25, solver=solver))[0], expected, atol=0.02 * abs(expected).max()
    )
    with pytest.raises(InputError, match="Scale the input down"):
        reservoir(1e9 * signal, 0.25, solver=solver)
    with pytest.raises(InputError, match="NaN"):
        reservoir(np.nan * signal, 0.25, solver=solver)


@pytest.mark.parametrize("bright_shot", [0, 1999])
def test_one_bright_shot_refines_the_step_in_either_solver_and_on_any_thread(bright_shot, monkeypatch):
    monkeypatch.setattr("kerr_readout.threads.thread_count", lambda: 2)
    reservoir, signal = KerrReservoir.random(2), np.ones((2000, 40))
    signal[bright_shot, 33:] = 60
    expected = by_scipy(reservoir, signal[[bright_shot]].T, 0.25)
    fused, reference = (reservoir(signal, 0.25, solver=solver) for solver in ("fused", "torchdiffeq"))
    torch.testing.assert_close(fused, reference, atol=5e-3, rtol=0)
    np.testing.assert_allclose(amplitudes(fused)[bright_shot], expected, atol=0.02 * abs(expected).max())


def test_bad_shapes_and_couplings_are_named():
    with pytest.raises(InputError, match=r"\(shots, samples, 1\), got \(2, 5, 3\)"):
        KerrReservoir.random()(np.zeros((2, 5, 3)), 0.1)
    with pytest.raises(InputError, match="coupling must be symmetric"):
        KerrReservoir([[0, 1], [0, 0]], [[1], [1]], [0, 0], 1)
