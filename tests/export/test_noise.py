from dataclasses import replace

import numpy as np
import pytest
import qutip
import torch

import kerr_readout as kr
from kerr_readout.export.circuit import NoisePoint, NoiseSettings, NoiseSweep, gain_needed, noise_study, to_circuit
from kerr_readout.reservoir.noise import added_noise, differentiable_circuit, noise_covariance, run_circuit

SHOTS = 8000


def by_sde(reservoir, signal, dt, scale, window):
    return run_circuit(reservoir.network, signal, dt, scale, window, torch.Generator().manual_seed(0))


def by_ode(reservoir, signal, dt, scale, window):
    return differentiable_circuit(
        reservoir.network, signal, dt, scale, window, torch.Generator().manual_seed(0), "fused", 1
    )


@pytest.mark.parametrize("run", [by_sde, by_ode])
def test_a_linear_node_holds_a_coherent_state_and_emits_one(run):
    gamma, scale, weight, duration = np.array([1.0, 3.0]), 7, np.array([2.0, -1.0]), 4.0
    reservoir = kr.KerrReservoir(np.zeros((2, 2)), weight[:, None], [0, 0], gamma)
    final, measured = (each.numpy() for each in run(reservoir, torch.ones(SHOTS, 80, 1), duration / 80, scale, 0.5))
    left = np.exp(-gamma * duration / 4)
    np.testing.assert_allclose(final.mean(axis=0)[::2], 2**0.5 * weight * (1 - left**2), atol=0.015)
    mean = 2**0.5 * weight * (1 - (left - left**2) / (gamma * duration / 4))
    np.testing.assert_allclose(measured.mean(axis=0)[::2], mean, atol=0.015)
    np.testing.assert_allclose(final.var(axis=0), 1 / (2 * scale), rtol=0.06)
    # What a passive node emits has exactly the vacuum's noise, but only if the reflection is counted.
    np.testing.assert_allclose(measured.var(axis=0), np.repeat(2 / (gamma * scale * duration), 2), rtol=0.06)


@pytest.mark.parametrize("run", [by_sde, by_ode])
def test_a_weakly_nonlinear_node_is_squeezed_as_qutip_says(run):
    reservoir, scale = kr.KerrReservoir([[0.6]], [[1.3]], [0.8], 1.0), 12
    chip, b = to_circuit(reservoir, 1, np.ones(1), scale), qutip.destroy(50)
    hamiltonian = (
        chip.detuning[0] * b.dag() * b - chip.kerr[0] / 2 * b.dag() ** 2 * b**2 + 1j * chip.drive[0, 0] * (b.dag() - b)
    )
    state = qutip.mesolve(hamiltonian, qutip.basis(50, 0), [0, 4], [b]).states[-1]
    quadratures = [(b + b.dag()) / 2**0.5, 1j * (b.dag() - b) / 2**0.5]
    final = scale**0.5 * run(reservoir, torch.ones(SHOTS, 80, 1), 0.05, scale, 0.1)[0].numpy()
    np.testing.assert_allclose(final.mean(axis=0), qutip.expect(quadratures, state), atol=0.04)
    covariance = qutip.covariance_matrix(quadratures, state).astype(complex).real
    assert np.linalg.eigvalsh(covariance)[0] < 0.35
    np.testing.assert_allclose(np.linalg.eigvalsh(np.cov(final.T)), np.linalg.eigvalsh(covariance), rtol=0.07)


def test_half_an_added_photon_doubles_a_quantum_limited_records_noise(held_out):
    covariance = noise_covariance(held_out.traces, held_out.labels)
    assert covariance.item() * held_out.dt == pytest.approx(1, rel=0.03)
    assert added_noise(covariance, 0.5).item() ** 2 == pytest.approx(covariance.item(), rel=1e-4)


def test_the_gain_supplies_the_flux_that_every_nodes_drive_needs(readout):
    chip, u = to_circuit(readout.reservoir, 1, np.ones(5), 40), 3.0
    # The record u = 2 Re⟨b_in⟩ carries a flux of u²/4, and a port of rate γ/2 needs (ε u)²/(γ/2).
    needed = ((chip.drive[:, 0] * u) ** 2 / (chip.decay / 2)).sum()
    assert gain_needed(readout, 1, 40) * u**2 / 4 == pytest.approx(needed, rel=1e-5)


def test_neither_the_chip_nor_its_rival_filter_learns_from_the_test_shots(readout, simulator, held_out):
    # Whatever learnt from these labels would read them well.
    mislabelled = replace(held_out[:400], labels=(held_out.labels[:400] + 2) % 4)
    (study,) = noise_study(readout, simulator.records(40), mislabelled, NoiseSettings((1000,), (0,)))
    assert max(study.filter_fidelity, study.points[0].fidelity) < 0.1


def test_a_win_counts_only_if_it_lasts_at_higher_gains():
    def least(*outcomes):
        point = NoiseSweep(
            0, 0, [NoisePoint(n, n, 0, (0, 0), 0, 0, each) for n, each in enumerate(outcomes)]
        ).least_winning
        return point and point.gain_db

    assert least("beats", "loses to", "beats", "beats") == 2
    assert least("loses to", "beats", "is level with") is None


@pytest.mark.slow
def test_a_design_trained_against_the_noise_bears_it_better(simulator):
    shots = simulator.records(1200)
    shots = kr.Records.from_arrays(shots.traces.reshape(1200, 25, 16).mean(axis=2), shots.labels, 0.4)
    fidelities = []
    for scale in (None, 0.3):
        settings = kr.DesignSettings(nodes=3, steps=150, batch=64, solver="fused", photon_scale=scale, window=0.2)
        model = kr.design_readout(shots[:900], shots[900:], settings, calibrate=False)
        measured = by_sde(model.reservoir, torch.tensor(shots.traces), 0.4, 0.3, 0.2)[1]
        fidelities.append(np.mean(model.head(measured[:, None])[:, 0].argmax(dim=1).numpy() == shots.labels))
    assert fidelities[1] > fidelities[0] + 0.05
