"""`MeasurementSDE` with what QuTiP's smesolve takes."""

import copy

import numpy as np
import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st
from qutip_models import qutip

import kerr_readout as kr
from kerr_readout.simulate.general.step import take_snapshots

DOUBLE = torch.float64
X, Z, LOWER = qutip.sigmax(), qutip.sigmaz(), qutip.destroy(2)
GRID = np.linspace(0, 1, 41)


def wave(t, rate=3.0):
    return np.sin(rate * t)


def solve(sde, starts, times, dt, method="srk", **options):
    size = (len(starts), sde.channels)
    noise = torchsde.BrownianInterval(0.0, times[-1], size, DOUBLE, entropy=1, levy_area_approximation="space-time")
    y0 = sde.initial_state(starts, DOUBLE)
    return torchsde.sdeint(sde, y0, torch.tensor(times, dtype=DOUBLE), noise, method, dt, options=options)


def drift_at(sde, t):
    return sde.f(torch.tensor(t, dtype=DOUBLE), sde.initial_state([[0.6, 0.8j]], DOUBLE)).detach()


FORMS = {
    "function": (lambda t: Z + wave(t) * X, {}),
    "function of arrays": (lambda t: (Z + wave(t) * X).full(), {}),
    "function of tensors": (lambda t: torch.tensor(Z.full()) + torch.sin(3 * t) * torch.tensor(X.full()), {}),
    "function with args": (lambda t, args: Z + wave(t, args["rate"]) * X, {"args": {"rate": 3}}),
    "list": ([Z, [X, wave]], {}),
    "list with keywords": ([Z, [X, lambda t, speed: wave(t, speed)]], {"args": {"speed": 3, "unused": 1}}),
    "list with text": ([Z, [X, "sin(w * t)"]], {"args": {"w": 3}}),
    "list with samples": ([Z, [X, wave(GRID)]], {"tlist": GRID}),
    "list of arrays": ([Z.full(), [X.full(), wave]], {}),
    "conjugate pair": ([Z, [LOWER, wave], [LOWER.dag(), wave]], {}),
    "coefficient with new args": ([Z, [X, qutip.coefficient(wave, args={"rate": 1})]], {"args": {"rate": 3}}),
    "coefficient with its own args": ([Z, [X, qutip.coefficient(wave, args={"rate": 3})]], {"args": {"other": 1}}),
    "product of coefficients": (
        [Z, [X, qutip.coefficient(wave, args={"rate": 1}) * qutip.coefficient(lambda t, a: a, args={"a": 0})]],
        {"args": {"rate": 3, "a": 1}},
    ),
    "QobjEvo": (qutip.QobjEvo([Z, [X, wave]]), {}),
    "QobjEvo with new args": (qutip.QobjEvo([Z, [X, wave]], args={"rate": 1}), {"args": {"rate": 3}}),
    "QobjEvo of a function": (qutip.QobjEvo(lambda t: Z + wave(t) * X), {}),
    "QobjEvo of samples": (qutip.QobjEvo([Z, [X, wave(GRID)]], tlist=GRID), {}),
    "QobjEvo in a list": ([Z, qutip.QobjEvo([X, wave])], {}),
    "matrices on a grid": (Z.full() + wave(GRID)[:, None, None] * X.full(), {"tlist": GRID}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore:.*cython.*")
def test_each_form_of_a_hamiltonian_has_its_value_at_each_time(form):
    hamiltonian, options = FORMS[form]
    sde = copy.deepcopy(kr.MeasurementSDE(hamiltonian, [LOWER], **options))
    for t in (0.0, 0.31, 0.9):
        frozen = kr.MeasurementSDE(Z + wave(t) * X, [LOWER])
        np.testing.assert_allclose(drift_at(sde, t), drift_at(frozen, t), atol=1e-5)


@given(st.integers(0, 3), st.floats(0, 1))
def test_samples_are_interpolated_as_qutip_does(order, t):
    times = np.array([0, 0.1, 0.25, 0.5, 0.6, 0.85, 1])
    t = round(t, 3)
    value = qutip.coefficient(np.cos(9 * times), tlist=times, order=order)(t).real
    sde = kr.MeasurementSDE([X, np.cos(9 * times)], [LOWER], tlist=times, order=order)
    np.testing.assert_allclose(drift_at(sde, t), drift_at(kr.MeasurementSDE(value * X, [LOWER]), t), atol=1e-9)
    system = kr.OpenSystem([X, np.cos(9 * times)], [LOWER], prepared=[[1, 0]], tlist=times, order=order)
    curve = system.hamiltonian.terms[0].curve()
    np.testing.assert_allclose(curve(np.array([-0.05, t, 1.1])), [1, value, np.cos(9)], atol=1e-9)


def random_problem(seed):
    """Every operator depends on time."""
    random = np.random.default_rng(seed)
    rates = random.uniform(1, 4, 3)
    first, second = (qutip.rand_herm([2, 2], density=1, seed=random) for _ in range(2))
    measured, lost = (0.7 * qutip.rand_unitary([2, 2], seed=random) * qutip.tensor(LOWER, Z) for _ in range(2))
    hamiltonian = qutip.QobjEvo([first, [2 * second, lambda t: np.cos(rates[0] * t)]])
    monitored = qutip.QobjEvo([measured, lambda t: np.exp(1j * rates[1] * t) * (1 + t)])
    losses = qutip.QobjEvo([lost, lambda t: np.sin(rates[2] * t)])
    return hamiltonian, monitored, losses, qutip.rand_dm([2, 2], density=1, seed=random)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options", "heterodyne", "atol"),
    [("srk", {}, False, 0.001), ("milstein", {"grad_free": True}, False, 0.005), ("euler", {}, True, 0.02)],
)
@torch.no_grad()
def test_paths_agree_with_smesolve_on_the_same_noise(method, options, heterodyne, atol):
    hamiltonian, monitored, losses, start = random_problem(5)
    dt = 2**-9
    times = dt * np.arange(257)
    sde = kr.MeasurementSDE(hamiltonian, [monitored], [losses], heterodyne=heterodyne)
    size = (1, sde.channels)
    noise = torchsde.BrownianInterval(0.0, 0.5, size, DOUBLE, entropy=1, levy_area_approximation="space-time")
    y0 = sde.initial_state(start, DOUBLE)
    path = torchsde.sdeint(sde, y0, torch.tensor(times), noise, method, dt, options=options)
    increments = torch.cat([noise(t, t + dt) for t in times[:-1]]).T.numpy()

    settings = {"method": "platen", "dt": dt, "progress_bar": False, "store_states": True}
    solver = qutip.SMESolver(hamiltonian, [monitored], heterodyne, c_ops=[losses], options=settings)
    result = solver.run_from_experiment(start, times, increments[None] if heterodyne else increments)
    expected = np.array([state.full() for state in result.states])
    assert abs(expected[-1] - expected[0]).max() > 0.15
    np.testing.assert_allclose(sde.density(path)[:, 0], expected, atol=atol)
    assert sde.dims == start.dims


@pytest.mark.slow
@pytest.mark.parametrize("has_losses", [True, False])
@torch.no_grad()
def test_means_agree_with_mesolve(has_losses):
    hamiltonian, monitored, losses, start = random_problem(6)
    losses = [losses] * has_losses
    sde = kr.MeasurementSDE(hamiltonian, [monitored], losses)
    states = sde.density(solve(sde, [start] * 1000, [0, 1], 2**-6)[-1]).numpy()
    expected = qutip.mesolve(hamiltonian, start, [0, 1], [monitored, *losses]).states[-1].full()
    assert (abs(states.mean(axis=0) - expected) < 4 * states.std(axis=0) / 1000**0.5).all()


@pytest.mark.slow
@torch.no_grad()
def test_each_solver_keeps_its_order():
    hamiltonian, monitored, losses, start = random_problem(7)
    sde = kr.MeasurementSDE(hamiltonian, [monitored], [losses])
    noise = torchsde.BrownianInterval(0.0, 0.25, (100, 1), DOUBLE, entropy=1, levy_area_approximation="space-time")
    y0, times = sde.initial_state([start] * 100, DOUBLE), torch.tensor([0, 0.25], dtype=DOUBLE)
    exact, steps = torchsde.sdeint(sde, y0, times, noise, "srk", 2**-10)[-1], 2.0 ** -np.arange(6, 9)
    for method, options, order in [("euler", {}, 0.5), ("milstein", {"grad_free": True}, 1.0), ("srk", {}, 1.5)]:
        ends = [torchsde.sdeint(sde, y0, times, noise, method, step, options=options)[-1] for step in steps]
        errors = [(end - exact).norm(dim=1).mean() for end in ends]
        assert np.polyfit(np.log(steps), np.log(errors), 1)[0] > order - 0.2, method


@pytest.mark.parametrize("form", ["samples", "function"])
def test_gradients_reach_a_pulse_of_ones_own(form):
    def excited(heights):
        coefficient = heights if form == "samples" else lambda t: heights[0] + heights[1] * t
        sde = kr.MeasurementSDE([X, coefficient], [0.3 * LOWER], tlist=[0, 0.25, 0.5])
        return sde.expect(qutip.num(2), solve(sde, [0], [0, 0.5], 1 / 8)[-1]).real

    assert torch.autograd.gradcheck(excited, torch.tensor([1.0, 2.0, 0.5], dtype=DOUBLE, requires_grad=True))


def test_the_adjoint_converges_to_the_gradient_of_backpropagation():
    heights = torch.nn.Parameter(torch.tensor([1.0, 2.0, 0.5], dtype=DOUBLE))
    sde = kr.MeasurementSDE([X, heights], [0.3 * LOWER], tlist=[0, 0.25, 0.5])
    noise = torchsde.BrownianInterval(0.0, 0.5, (1, 1), DOUBLE, entropy=1)
    arguments = sde, sde.initial_state([0], DOUBLE), torch.tensor([0, 0.5], dtype=DOUBLE), noise

    def gradient(solve, dt):
        end = solve(*arguments, method="euler", dt=dt)[-1]
        return torch.autograd.grad(sde.expect(qutip.num(2), end).real.sum(), heights)[0]

    coarse, fine = (gradient(torchsde.sdeint_adjoint, dt) - gradient(torchsde.sdeint, dt) for dt in (2**-5, 2**-7))
    # A wrong term would leave a gap that no step closes. This one falls with the step.
    assert coarse.norm() / fine.norm() == pytest.approx(4, rel=0.15)


CAVITY = qutip.tensor(qutip.destroy(3), qutip.qeye(2))
FEEDBACK = qutip.QobjEvo([X, lambda t, W: W(t)[0]], args={"W": qutip.SMESolver.WienerFeedback()})
REFUSED = {
    "dims": lambda: kr.MeasurementSDE(CAVITY + CAVITY.dag(), [CAVITY.permute([1, 0])]),
    "dims of monitored": lambda: kr.MeasurementSDE(np.eye(6), [CAVITY], dims=[2, 3]),
    "dims of an initial state": lambda: kr.MeasurementSDE(np.eye(6), [CAVITY]).initial_state([qutip.basis([2, 3])]),
    "superoperator": lambda: kr.MeasurementSDE(qutip.liouvillian(X, [LOWER]), [LOWER]),
    "feedback": lambda: kr.MeasurementSDE(FEEDBACK, [LOWER]),
    "tlist is needed": lambda: kr.MeasurementSDE([X, GRID], [LOWER]),
    "41 samples, and tlist has 3": lambda: kr.MeasurementSDE([X, GRID], [LOWER], tlist=[0, 1, 2]),
    "t = 2 is needed": lambda: drift_at(kr.MeasurementSDE([X, GRID], [LOWER], tlist=GRID), 2.0),
    "at t = 1 it is not": lambda: drift_at(kr.MeasurementSDE([Z, [LOWER, wave]], [LOWER]), 1.0),
    "fails at t = 0": lambda: kr.MeasurementSDE([X, lambda t, missing: t], [LOWER]),
    "np.stack them": lambda: kr.MeasurementSDE([t * X for t in GRID], [LOWER], tlist=GRID),
    "negative eigenvalue": lambda: kr.MeasurementSDE(X, [LOWER]).initial_state([Z]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_honoured_is_refused(cause):
    with pytest.raises(kr.InputError, match=cause):
        REFUSED[cause]()


EDGES, HEIGHTS = [0, 10_290, 10_310, 100_000], np.array([0, np.pi / 40, 0, 0])
SHORT_PULSES = {
    "samples": ([X, HEIGHTS], {"tlist": EDGES, "order": 0}),
    "function": ([X, lambda t: HEIGHTS[1] * (EDGES[1] < t < EDGES[2])], {"tlist": EDGES}),
    "coefficient": ([X, qutip.coefficient(HEIGHTS, tlist=EDGES, order=0) * qutip.coefficient(lambda t: 1)], {}),
    "QobjEvo": (qutip.QobjEvo([X, HEIGHTS], tlist=EDGES, order=0), {}),
}


@pytest.mark.parametrize("form", SHORT_PULSES)
def test_a_pulse_between_two_marked_times_is_seen_however_short(form):
    hamiltonian, options = SHORT_PULSES[form]
    snapshots, unresolved = take_snapshots(
        kr.OpenSystem(hamiltonian, [1e-3 * Z], prepared=[[1, 0]], **options), 1000, 100
    )
    assert unresolved
    assert sum(1000 * snapshots[step].hamiltonian[0, 1] for step in range(100)) == pytest.approx(np.pi / 2)


def test_a_short_pulse_flips_the_qubit_in_steps_that_end_on_its_edges():
    options = {"prepared": [[1, 0]], "observables": [qutip.num(2)], "tlist": [0, 29, 31, 200], "order": 0}
    system = kr.OpenSystem([X, 10 * HEIGHTS], [1e-3 * Z], **options)
    assert kr.Simulator(system, duration=200, dt=25).trajectories(4).populations[:, -1].min() > 0.99
