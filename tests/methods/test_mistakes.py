from dataclasses import replace

import numpy as np
import pytest
from lab import lab_shots, line

import kerr_readout as kr
from benchmarks.devices import random_device
from benchmarks.lab_device import LabDevice
from kerr_readout.methods.preparation import prepare, prepare_qubits


def remarks(traces, labels, **options):
    return " ".join(prepare(kr.Records.from_arrays(traces, labels, "2ns"), **options).remarks)


@pytest.mark.parametrize("form", [np.asarray, np.conj, np.real])
def test_a_tone_is_named_with_its_key(form):
    traces, labels = lab_shots(200, noise=3, tone=0.1)
    found = remarks(form(traces), labels)
    assert float(found.split("data.intermediate_frequency=")[1].split("MHz")[0]) == pytest.approx(50, abs=0.3)
    assert not remarks(form(traces), labels, intermediate_frequency="50MHz")
    assert "Check data.intermediate_frequency" in remarks(form(traces), labels, intermediate_frequency="70MHz")


def test_a_step_between_blocks_that_could_be_the_signal_is_flagged_and_interleaved_drift_is_not():
    traces = np.random.default_rng(0).normal(size=(600, 100)) + 0.3 * (np.arange(600) >= 300)[:, None]
    assert "recorded in blocks" in remarks(traces, np.arange(600) // 300)
    assert not remarks(traces, np.arange(600) % 2)


@pytest.mark.parametrize("form", [np.asarray, np.conj, np.real])
@pytest.mark.parametrize("zone", [0, 500], ids=["first Nyquist zone", "undersampled"])
def test_a_stated_tone_that_is_half_a_cycle_off_is_named_with_the_right_one(form, zone):
    traces, labels = lab_shots(200, noise=3, tone=0.1)
    assert not remarks(form(traces), labels, intermediate_frequency=f"{zone + 50}MHz")
    found = remarks(form(traces), labels, intermediate_frequency=f"{zone + 50.85}MHz")
    assert abs(float(found.split("differ at ")[1].split()[0])) == pytest.approx(zone + 50, abs=0.2)


def test_a_stated_tone_that_the_shots_do_not_have_is_named():
    assert "not at the tone" in remarks(*lab_shots(200, noise=3), intermediate_frequency="50MHz")


def test_a_refit_warns_of_a_tone_that_has_moved(lab_readout):
    moved = kr.Records.from_arrays(*lab_shots(90, states=3, samples=450, noise=3, tone=0.1015), "2ns")
    with pytest.warns(UserWarning, match="differ at 50.[678]"):
        kr.refit_readout(lab_readout, moved, solver="fused")


def test_a_neighbours_pull_does_not_pass_for_drift():
    labels = np.repeat([[a, b, c] for a in (0, 1) for b in (0, 1) for c in (0, 1)], 60, axis=0)
    assert [each.remarks for each in prepare_qubits(line(480, labels=labels, pull=0.8, noise=0.5))] == [[], [], []]


def test_a_clipped_converter_is_flagged_and_a_coarse_one_is_not():
    traces, labels, _ = LabDevice().shots(300, 0)
    assert "clipped" in remarks(traces.clip(-800, 1000), labels)
    assert not remarks(traces // 150, labels)


@pytest.mark.parametrize("seed", range(8))
def test_sound_devices_raise_no_alarm_even_in_blocks(seed):
    traces, labels, _ = replace(random_device(seed), tone=0).shots((40, 1500)[seed % 2], seed)
    order = np.argsort(labels, kind="stable")
    assert not remarks(traces[order], labels[order])
