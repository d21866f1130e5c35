import numpy as np
import pytest
import torch
import torchsde
from qutip_models import Model, qutip

import kerr_readout as kr

QUBIT = {"qubit_detuning": (100.0,), "coupling": (8.0,), "drive": 0.6}
DOUBLE = torch.float64


def brownian(shots, duration, channels=1):
    return torchsde.BrownianInterval(
        0.0, duration, (shots, channels), DOUBLE, entropy=1, levy_area_approximation="space-time"
    )


def solve(sde, y0, times, bm, dt, method="srk", **options):
    with torch.no_grad():
        return torchsde.sdeint(sde, y0, torch.tensor(times, dtype=DOUBLE), bm=bm, dt=dt, method=method, **options)


@pytest.mark.slow
def test_each_solver_converges_at_its_order():
    sde = kr.MeasurementSDE(0.3 * qutip.sigmax(), [0.7 * qutip.sigmaz()], [0.3 * qutip.destroy(2)], efficiency=0.8)
    y0, bm = sde.initial_state([[1, 1j]] * 200, DOUBLE), brownian(200, 0.5)
    exact, steps = solve(sde, y0, [0, 0.5], bm, 2**-10)[-1], 2.0 ** -np.arange(4, 8)
    for method, options, order in [("euler", {}, 0.5), ("milstein", {"grad_free": True}, 1.0), ("srk", {}, 1.5)]:
        ends = [solve(sde, y0, [0, 0.5], bm, step, method, options=options)[-1] for step in steps]
        errors = [(end - exact).norm(dim=1).mean() for end in ends]
        assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.2), method


@pytest.mark.parametrize(
    "system",
    [
        kr.System(**QUBIT | {"drive": 1.5, "coupling": (15.0,)}, qubit_decay=0),
        kr.System(**QUBIT, qubit_decay=0.3, efficiency=0.6, dephasing=0.2, phase=0.4),
        kr.System("jc", (6.0,), (1.0,), drive=0.5j, qubit_decay=0.1, detection="heterodyne"),
    ],
    ids=["state vector", "lossy", "jc heterodyne"],
)
@pytest.mark.slow
def test_paths_agree_with_qutip_on_the_same_record(system):
    sde, model = kr.MeasurementSDE(system, cutoff=6), Model(system, 6)
    method, dt = ("srk", 2**-9) if sde.channels == 1 else ("euler", 2**-10)
    times = np.arange(0, 0.5 + dt, dt)
    path = solve(sde, sde.initial_state([[1, 1]], DOUBLE), times, brownian(1, 0.5, sde.channels), dt, method)
    record = sde.record(path)[:, 0].diff(dim=0).numpy() / dt
    operators = [model.projectors[1], model.currents[0]]
    expected = model.conditioned([1, 1], record, dt, operators).real
    found = np.stack([sde.expect(each, path, torch.tensor(times))[1:, 0].real for each in operators], axis=1)
    assert np.ptp(expected, axis=0).min() > 0.01
    np.testing.assert_allclose(found, expected, atol=0.004)


def test_coherences_come_back_out_of_the_turning_frame():
    system = kr.System(**QUBIT | {"drive": 0}, qubit_decay=0)
    sde, model = kr.MeasurementSDE(system, cutoff=2), Model(system, 2)
    y = solve(sde, sde.initial_state([[1, 1]], DOUBLE), [0, 0.25], brownian(1, 0.25), 2**-8)[-1]
    expected = model.means([1, 1], [0.25], model.lowering)[0, 0]
    assert complex(sde.expect(model.lowering[0], y, 0.25)) == pytest.approx(expected, abs=1e-3)


def test_it_is_pure_and_can_be_stopped_and_continued():
    sde, bm = kr.MeasurementSDE(kr.System(**QUBIT), cutoff=5), brownian(2, 0.5)
    y0 = sde.initial_state(["0", "1"], DOUBLE)
    whole = solve(sde, y0, [0, 0.25, 0.5], bm, 2**-6)
    again = solve(kr.MeasurementSDE(kr.System(**QUBIT), cutoff=5), whole[1], [0.25, 0.5], bm, 2**-6)
    torch.testing.assert_close(again[-1], whole[-1], rtol=0, atol=1e-12)
    assert torch.equal(y0, sde.initial_state([0, 1], DOUBLE))


def test_gradients_reach_the_drive_and_chi():
    def record(drive, chi):
        sde = kr.MeasurementSDE(kr.System(**QUBIT | {"drive": drive}, chi=(chi,)), cutoff=6)
        times = torch.tensor([0, 1], dtype=DOUBLE)
        y = torchsde.sdeint(sde, sde.initial_state([1], DOUBLE), times, bm=brownian(1, 1.0), dt=2**-6, method="euler")
        return sde, sde.record(y[-1]).sum()

    sde, value = record(0.6, 0.7)
    value.backward()
    slopes = [(record(0.6 + a, 0.7 + b)[1] - value).item() / 1e-6 for a, b in ((1e-6, 0), (0, 1e-6))]
    assert [sde.drive.grad[0].item(), sde.chi.grad[0].item()] == pytest.approx(slopes, rel=1e-3)
    assert min(map(abs, slopes)) > 0.01


def test_a_three_level_transmon_decays_down_its_ladder():
    b = qutip.destroy(3)
    sde = kr.MeasurementSDE(np.diag([0, 1.0, 1.7]), [0.5 * b.dag() * b], [b])
    y = solve(sde, sde.initial_state([qutip.basis(3, 2)] * 2000, DOUBLE), [0, 0.5], brownian(2000, 0.5), 2**-6)[-1]
    left = np.exp(-0.5)
    expected = [(1 - left) ** 2, 2 * left * (1 - left), left**2]
    np.testing.assert_allclose(sde.density(y).mean(dim=0).diagonal().real, expected, atol=0.015)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((np.eye(2),), "monitored"), (([[0, 1], [0, 0]], [np.eye(2)]), "Hermitian"), ((np.eye(2), [np.eye(3)]), "shape")],
)
def test_bad_operators_are_named(arguments, cause):
    with pytest.raises(kr.InputError, match=cause):
        kr.MeasurementSDE(*arguments)


def test_the_split_step_is_a_pure_function():
    from kerr_readout.simulate.scheme import build_scheme
    from kerr_readout.simulate.split_step import SplitStep

    scheme = build_scheme(kr.System(qubit_decay=0.1), 8, 0.01, 1)
    sde, noise = SplitStep(scheme, np.full((3, 32), 1e-5, np.float32), True, "cpu"), torch.full((32, 1), 0.1)
    y = sde.start(scheme.start(np.tile(np.eye(4), (8, 1))))
    before, first = y.clone(), sde.f_and_g_prod(torch.tensor(1.0), y, noise)[1]
    sde.f_and_g_prod(torch.tensor(0.0), 2 * y, -noise)
    assert torch.equal(y, before)
    assert torch.equal(sde.f_and_g_prod(torch.tensor(1.0), y, noise)[1], first)


def test_the_split_step_holds_at_many_photon_levels():
    simulators = [kr.Simulator(kr.System(**QUBIT), duration=0.5, cutoff=levels) for levels in (12, 100, 101)]
    few, *many = (simulator.records(4).traces for simulator in simulators)
    np.testing.assert_allclose(many, [few, few], atol=1e-3)


@pytest.mark.parametrize("dt", [0.02, 0.5, 2])
@pytest.mark.parametrize("model", ["dispersive", "jc"])
def test_the_mean_decay_does_not_depend_on_the_sampling(model, dt):
    system = kr.System(model, (20.0,), (0.1,), drive=0.3, qubit_decay=0.5)
    assert kr.unconditional_state(system, 2, dt).populations[1, -1, 1] == pytest.approx(np.exp(-1), rel=0.003)


@pytest.mark.parametrize("backend", ["torchsde", "fused"])
def test_hidden_populations_follow_bayes_rule_at_the_same_instant(backend):
    system = kr.System(**QUBIT, qubit_decay=0)
    run = kr.Simulator(system, dt=0.02, duration=2, backend=backend).trajectories(100, initial_states=[1, 1])
    currents = system.mean_current(system.pointer_states(0.02 * (np.arange(100) + 0.5)))[..., 0]
    evidence = np.cumsum(-0.01 * (run.records.traces[:, None, :, 0] - currents) ** 2, axis=2)
    assert abs(run.populations[..., 1] - 1 / (1 + np.exp(evidence[:, 0] - evidence[:, 1]))).mean() < 0.001
