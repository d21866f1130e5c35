from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from qutip_models import Model

from kerr_readout import InputError, Simulator, System
from kerr_readout.simulate import fused, split_step
from kerr_readout.simulate.operators import hamiltonian
from kerr_readout.simulate.scheme import Randomness, build_scheme, uniform_draws

# Weaker and slower than the paper's, so that QuTiP is quick, with decays fast enough to show.
SMALL = System(qubit_detuning=(30, 22), coupling=(5, 3.5), drive=0.8, qubit_decay=0.1)
CASES = {
    "dispersive": SMALL,
    "jc": replace(SMALL, model="jc"),
    "inefficient jc": replace(SMALL, model="jc", efficiency=0.4),
    "purcell": replace(SMALL, purcell=True, efficiency=0.6, qubit_decay=0, coupling=(7, 6)),
    "heterodyne": replace(SMALL, detection="heterodyne", efficiency=0.7, drive=0.5 + 0.6j, phase=0.4),
    "dephased": replace(SMALL, qubit_detuning=(30, 30), dephasing=0.15, cavity_detuning=0.3, phase=1.0),
    "three qubits": replace(SMALL, qubit_detuning=(30, 22, 40), coupling=(3, 2, 4)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_ensemble_means_match_mesolve(case):
    system, shots = CASES[case], 8192
    ket = np.arange(1, 2**system.qubits + 1) * np.exp(1j * np.arange(2**system.qubits))
    simulator = Simulator(system, duration=3, backend="fused")
    result, model = simulator.trajectories(shots, initial_states=ket), Model(system, 12)
    samples = np.array([19, 59, 119])
    # A sample is the mean over its bin, and the populations are those at its end.
    moments = ((0.5, model.currents), (1, model.projectors))
    expected = np.hstack([model.means(ket, (samples + at) * 0.025, operators).real for at, operators in moments])
    measured = np.concatenate([result.signal[:, samples], result.populations[:, samples]], axis=2)
    assert (abs(measured.mean(axis=0) - expected) < 4 * measured.std(axis=0) / shots**0.5 + 0.003).all()

    integral = result.records.traces.mean(axis=1)
    expected = model.means(ket, (np.arange(30) + 0.5) * 0.1, model.currents).real.mean(axis=0)
    assert (abs(integral.mean(axis=0) - expected) < 4 * integral.std(axis=0) / shots**0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("system", [System(), System(purcell=True), System("jc")], ids=["dispersive", "purcell", "jc"])
def test_the_papers_systems_match_mesolve(system):
    signal = Simulator(system, duration=2.5, backend="fused").trajectories(4096, initial_states=[0, 0, 1, 0]).signal
    model = Model(system, 24)
    expected = model.means([0, 0, 1, 0], [0.9875, 2.4875], model.currents)[:, 0].real
    measured = signal[:, [39, 99], 0]
    assert (abs(measured.mean(axis=0) - expected) < 4 * measured.std(axis=0) / 64 + 0.002).all()


@pytest.mark.parametrize("case", ["inefficient jc", "heterodyne", "dephased"])
@pytest.mark.parametrize("as_on_a_gpu", [False, True])
def test_torchsde_and_the_fused_kernel_agree_shot_by_shot(case, as_on_a_gpu, monkeypatch):
    if as_on_a_gpu:
        monkeypatch.setattr(split_step, "FusedMeasurement", partial(split_step.TensorMeasurement, device="cpu"))
    default, fast = (Simulator(CASES[case], duration=2, backend=b).trajectories(256) for b in ("torchsde", "fused"))
    assert np.ptp(default.populations[3::4, -1, 3]) > 0.9, "some shots must jump"
    np.testing.assert_allclose(default.records.traces, fast.records.traces, atol=2e-3)
    np.testing.assert_allclose(default.populations, fast.populations, atol=1e-3)


def test_both_measurements_watch_the_top_photon_level():
    scheme, random = build_scheme(SMALL, 5, 0.025, 1), np.random.default_rng(0)
    state = torch.tensor(random.normal(size=(40, 32)), dtype=torch.float32)
    expected = (state[-8:] ** 2).sum(dim=0) / (state**2).sum(dim=0)
    for measure in (split_step.FusedMeasurement(scheme), split_step.TensorMeasurement(scheme, "cpu")):
        top = torch.full((32,), 0.2)
        measure(state, torch.zeros(1, 32), np.ones(32, np.float32), torch.zeros(1, 32), top)
        torch.testing.assert_close(top, expected.clamp(min=0.2))


def test_pointer_states_follow_the_closed_form():
    system = System(crosstalk=0, qubit_decay=0, drive=1 + 1.5j, phase=0.7, cavity_detuning=0.2, chi=(1.8, 1.3))
    signal = Simulator(system, duration=4).trajectories(4).signal[:, :, 0]
    rate, times = 0.5 + 1j * (0.2 + np.array([-3.1, -0.5, 0.5, 3.1]))[:, None], (np.arange(160) + 0.5) * 0.025
    field = -1j * (1 + 1.5j) / rate * (1 - np.exp(-rate * times))
    np.testing.assert_allclose(signal, 2 * (field * np.exp(-0.7j)).real, atol=1.5e-3)


@pytest.mark.parametrize(("dt", "detection", "efficiency"), [(0.025, "homodyne", 1), (0.1, "heterodyne", 0.3)])
def test_noise_is_white_with_variance_one_over_dt(dt, detection, efficiency):
    shots = Simulator(replace(SMALL, detection=detection, efficiency=efficiency), dt=dt, duration=5, backend="fused")
    result = shots.trajectories(2048)
    noise = (result.records.traces - result.signal) * dt**0.5
    np.testing.assert_allclose(noise.var(axis=(0, 1)), 1, atol=0.02)
    assert abs((noise[:, 1:] * noise[:, :-1]).mean()) < 0.01
    assert noise.shape[2] == 1 or abs(noise.prod(axis=2).mean()) < 0.01


@pytest.mark.slow
def test_a_superposition_collapses_by_the_born_rule():
    born = np.array([0.1, 0.2, 0.3, 0.4])
    simulator = Simulator(System(crosstalk=0, qubit_decay=0), duration=7, backend="fused")
    final = simulator.trajectories(6144, initial_states=born**0.5 * [1, 1j, -1, 1]).populations[:, -1]
    assert np.mean(final.max(axis=1) > 0.99) > 0.97
    np.testing.assert_allclose(np.bincount(final.argmax(axis=1)) / 6144, born, atol=0.02)


def test_paths_converge_at_first_order_in_the_step():
    system, dt, finest = replace(SMALL, qubit_decay=0, drive=1.5), 0.05, 64
    noise = np.random.default_rng(0).normal(0, (dt / finest) ** 0.5, (40 * finest, 1, 128)).astype(np.float32)

    def integrated_current(substeps):
        scheme = build_scheme(system, 22, dt, substeps)
        coarse = noise.reshape(40 * substeps, -1, 1, 128).sum(axis=1)
        randomness = Randomness(coarse, np.ones((len(coarse), 128), np.float32))
        return fused.evolve(scheme, scheme.start(np.full((128, 4), 0.5)), randomness, False).increments.sum(axis=0)

    errors = [abs(integrated_current(substeps) - integrated_current(finest)).mean() for substeps in (1, 2, 4, 8)]
    assert 0.85 < -np.polyfit(np.log([1, 2, 4, 8]), np.log(errors), 1)[0] < 1.3


@given(st.lists(st.floats(-20, 20), min_size=3, max_size=3), st.complex_numbers(max_magnitude=3), st.booleans())
def test_the_hamiltonian_is_the_papers(numbers, drive, jc):
    system = System("jc" if jc else "dispersive", (50, -80), numbers[:2], cavity_detuning=numbers[2], drive=drive)
    np.testing.assert_allclose(hamiltonian(system, 4, drive), Model(system, 4).h.full(), atol=1e-9)


def test_a_jump_is_never_drawn_with_certainty():
    class AlwaysZero:
        def random(self, shape, dtype):
            return np.zeros(shape, dtype)

    assert uniform_draws(AlwaysZero(), (2, 2)).min() > 1e-8


def test_too_few_levels_are_refused_or_made_up(monkeypatch):
    with pytest.raises(InputError, match="cutoff is too low"):
        Simulator(System(), cutoff=12, duration=4, backend="fused").records(4)
    reference = Simulator(System(), duration=4, backend="fused").records(16).traces
    monkeypatch.setattr("kerr_readout.simulate.simulator.choose_cutoff", lambda *_: 12)
    np.testing.assert_allclose(Simulator(System(), duration=4, backend="fused").records(16).traces, reference, atol=0.1)


def test_the_step_follows_the_rates():
    assert Simulator(System(drive=4)).substeps > Simulator(System()).substeps
    with pytest.raises(InputError, match="step is too coarse"):
        Simulator(System("jc"), step=0.025)


@pytest.mark.parametrize("qubits", [14, 60])
def test_a_system_too_large_is_refused_with_its_size(qubits):
    with pytest.raises(InputError, match=r"has [\d,]+ levels, and the limit is 10,000"):
        Simulator(System(qubit_detuning=range(100, 100 + qubits), coupling=[5] * qubits))


def test_simulating_leaves_torchs_generator_alone():
    before = torch.get_rng_state()
    Simulator(SMALL, duration=0.1).records(1)
    assert torch.equal(before, torch.get_rng_state())
