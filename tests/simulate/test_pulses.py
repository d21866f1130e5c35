"""A shaped drive, in everything that takes a `System`."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import torchsde
from hypothesis import given
from hypothesis import strategies as st
from qutip_models import Model

import kerr_readout as kr
from kerr_readout.methods.baselines.bayes import ExactLikelihood
from kerr_readout.simulate.system import Pulse

# Its edges fall inside samples and steps, and it ends before the record does.
HEIGHTS = (1.6, 1.6 + 0.8j, 0.5, -0.9j, 0.7)
PULSED = kr.System(
    qubit_detuning=(40,), coupling=(5.5,), drive=HEIGHTS, drive_dt=0.37, qubit_decay=0.08, detection="heterodyne"
)
KET = [0.6, 0.8]


@pytest.mark.parametrize("model", ["dispersive", "jc"])
def test_mean_currents_follow_the_pulse_as_in_mesolve(model):
    system, shots, samples = replace(PULSED, model=model), 2048, np.array([9, 24, 40, 52, 70, 99])
    signal = kr.Simulator(system, duration=2.5, backend="fused").trajectories(shots, initial_states=KET).signal
    reference = Model(system, 14)
    expected = reference.means(KET, (samples + 0.5) * 0.025, reference.currents).real
    found = signal[:, samples]
    assert (abs(found.mean(axis=0) - expected) < 4 * found.std(axis=0) / shots**0.5 + 0.004).all()


def test_both_back_ends_give_the_same_shots():
    default, fused = (kr.Simulator(PULSED, duration=2.5, backend=b).trajectories(64) for b in ("torchsde", "fused"))
    np.testing.assert_allclose(default.records.traces, fused.records.traces, atol=2e-3)
    np.testing.assert_allclose(default.populations, fused.populations, atol=2e-3)


def test_a_flat_pulse_is_a_constant_drive():
    constant, flat = (kr.Simulator(kr.System(drive=drive), duration=1).records(8) for drive in (2.0, [2.0] * 40))
    np.testing.assert_allclose(flat.traces, constant.traces, atol=1e-4)


@pytest.mark.parametrize("model", ["dispersive", "jc"])
def test_the_unconditional_state_is_that_of_mesolve(model):
    system = replace(PULSED, model=model)
    reference = Model(system, 14)
    expected = reference.means(KET, 0.1 * np.arange(1, 26), [reference.d, reference.projectors[1]])
    found = kr.unconditional_state(system, 2.5, 0.1, initial_states=KET)
    np.testing.assert_allclose(found.field[0], expected[:, 0], atol=0.003)
    np.testing.assert_allclose(found.populations[0, :, 1], expected[:, 1].real, atol=0.002)


@pytest.mark.parametrize("qubits", [{}, {"model": "jc", "qubit_detuning": (90, 70), "coupling": (7, 5)}])
def test_the_conditional_state_is_the_trajectory_when_nothing_is_hidden(qubits):
    system = replace(PULSED, qubit_decay=0, **qubits)
    ket = np.ones(len(system.states))
    shots = kr.Simulator(system, duration=2.5, dt=0.005, backend="fused").trajectories(3, initial_states=ket)
    found = kr.conditional_state(system, shots.records.traces, 0.005, ket, cutoff=16)
    assert np.ptp(shots.populations) > 0.2
    np.testing.assert_allclose(found.populations, shots.populations, atol=0.01)


def test_the_bayes_limit_has_its_closed_form_without_decay(tmp_path):
    heights = np.repeat(HEIGHTS, 20)
    simulator = kr.Simulator(replace(PULSED, drive=heights, drive_dt=None, qubit_decay=0), duration=2.5)
    traces, reference = simulator.records(16).traces, Model(simulator.qubit_system, 14)
    middles = (np.arange(100) + 0.5) * 0.025
    means = np.array([reference.means(ket, middles, reference.currents).real for ket in np.eye(2)])
    evidence = 0.025 * (np.einsum("stc,ztc->sz", traces, means) - (means**2).sum(axis=(1, 2)) / 2)
    expected = torch.tensor(evidence).softmax(dim=1).numpy()
    np.testing.assert_allclose(kr.state_posterior(simulator.system, traces, 0.025), expected, atol=0.003)
    kr.save_readout(ExactLikelihood.of_simulator(simulator), tmp_path / "limit.safetensors")
    stored = kr.load_readout(tmp_path / "limit.safetensors")
    np.testing.assert_allclose(stored.predict_proba(traces), expected, atol=0.003)


def test_gradients_reach_each_height():
    def final_record(sde):
        noise = torchsde.BrownianInterval(0.0, 1.0, (1, 2), torch.float64, entropy=0, dt=1 / 32)
        times = torch.tensor([0.0, 1.0], dtype=torch.float64)
        path = torchsde.sdeint(sde, sde.initial_state([1], torch.float64), times, noise, "euler", 1 / 32)
        return sde.record(path)[-1].sum()

    sde = kr.MeasurementSDE(PULSED, cutoff=6)
    final_record(sde).backward()
    for index in range(3):
        moved = np.array(HEIGHTS) + 1e-5j * np.eye(5)[index]
        change = final_record(kr.MeasurementSDE(replace(PULSED, drive=moved), cutoff=6)) - final_record(sde)
        assert sde.drive.grad[index, 1].item() == pytest.approx(change.item() / 1e-5, rel=1e-3)
    assert sde.drive.grad[:3].all() and not sde.drive.grad[3:].any()


def test_the_cutoff_is_chosen_for_a_late_peak():
    late = replace(PULSED, drive=[0.1] * 30 + [3.0], drive_dt=1.0)
    assert kr.Simulator(late, duration=32).levels > 2 * kr.Simulator(late, duration=30).levels


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=9), st.floats(0.05, 2), st.floats(0.05, 2))
def test_steps_keep_a_pulses_area(heights, spacing, step):
    means = Pulse(np.array(heights, complex), spacing).step_means(step)
    assert means.sum() * step == pytest.approx(sum(heights) * spacing, abs=1e-6)
    assert means[-1] == 0


def test_a_command_takes_a_file_of_heights_and_never_writes_over_it(command):
    np.save("my pulse.npy", np.repeat(HEIGHTS, 4))
    keys = "system.drive=my pulse.npy", "data.duration=0.5", "shots=8"
    assert command("simulate", *keys, "out=shots.h5").code == 0
    expected = kr.Simulator(kr.System(drive=np.repeat(HEIGHTS, 4)), duration=0.5).records(8, split="simulated")
    np.testing.assert_array_equal(kr.read_records("shots.h5").traces, expected.traces)
    assert "also an input" in command("simulate", *keys, "out=my pulse.npy").err
    assert "20 heights and the record 400 samples" in command("simulate", keys[0]).err


@pytest.mark.parametrize(
    ("drive", "cause"),
    [([], "row of heights"), ([1, np.nan], "finite"), (np.ones((4, 2)), "one complex number"), (np.sin, "Sample")],
)
def test_a_bad_pulse_is_refused(drive, cause):
    with pytest.raises(kr.InputError, match=cause):
        kr.System(drive=drive)


def test_a_file_of_objects_is_never_unpickled(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([1, None]))
    with pytest.raises(kr.InputError, match="not a plain array"):
        kr.System(drive=tmp_path / "objects.npy")
