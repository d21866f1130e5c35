"""The error budget, κ and the shifts are right, or withheld with the reason."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import kerr_readout as kr
from benchmarks.lab_device import RADIANS, Amplifier, LabDevice

PLAIN = LabDevice(signal=2.5, lifetime=20_000, dt=8, samples=120)


def diagnosed(device, shots=1500, **options):
    twin, test = kr.Twin().fit(device.records(shots, 0)), device.records(3000, 1)
    return kr.diagnose(twin, test, **options), twin, test


def holds(interval, megahertz):
    return interval.low < 1e9 * RADIANS * megahertz < interval.high


def test_a_few_shots_teach_the_papers_system_and_blame_no_perfect_preparation(simulator, held_out):
    twin = kr.Twin().fit(simulator.records(40, split="train"))
    found = kr.diagnose(twin, held_out)
    budget = found.error_budget
    assert (budget["preparation"], budget["jumps"]) == (None, None)
    fidelity = kr.score(twin, held_out).fidelity
    assert fidelity > 0.965
    assert budget["preparation_or_jumps"] + budget["noise"] == pytest.approx(1 - fidelity)
    assert budget["noise"] < 0.003 and "cannot tell" in found.advice


@pytest.mark.parametrize(
    ("changes", "cause", "advice"),
    [({"misprepared": 0.05}, "preparation", "reset"), ({"misprepared": 0, "lifetime": 3000}, "jumps", "lifetime")],
)
def test_enough_shots_name_the_cause(changes, cause, advice):
    found, twin, test = diagnosed(replace(PLAIN, **changes))
    error = 1 - kr.score(twin, test).fidelity
    assert sum(found.error_budget.values()) == pytest.approx(error)
    assert found.error_budget[cause] > 0.6 * error and advice in found.advice
    assert holds(found.kappa, PLAIN.kappa) and holds(found.shifts["1"], 2.6)


def test_decays_before_a_late_pulse_are_not_blamed_on_the_preparation():
    device = replace(PLAIN, misprepared=0, lifetime=3000, gaussian=(600, 120), signal=4)
    for seed in range(3):
        budget = kr.diagnose(kr.Twin().fit(device.records(300, seed)), device.records(1500, 9)).error_budget
        assert (budget["preparation"] or 0) < 0.3 * sum(filter(None, budget.values())), seed


def test_a_gaussian_pulse_gives_no_resonator_until_it_is_known():
    device = replace(PLAIN, gaussian=(430, 150), signal=4, direct=0.5)
    found, twin, test = diagnosed(device)
    assert (found.kappa.value, found.shifts["1"].value) == (None, None)
    assert "data.played" in found.resonator_doubt
    told = kr.diagnose(twin, test, played=device.drive)
    assert holds(told.kappa, 3) and holds(told.shifts["1"], 2.6)
    assert told.kappa.high < 2 * told.kappa.low
    assert "given as played" in kr.diagnose(twin, test, played=np.repeat([1, 0, 1], 30)).resonator_doubt


def test_a_value_is_withheld_if_its_interval_spans_too_much(monkeypatch):
    found, twin, test = diagnosed(PLAIN, shots=400)
    monkeypatch.setattr("kerr_readout.twin.linewidth._WIDEST", 0.99 * found.kappa.high / found.kappa.low)
    stricter = kr.diagnose(twin, test)
    assert stricter.kappa.value is None and "Very different resonators" in stricter.resonator_doubt


@pytest.mark.slow
def test_a_run_takes_the_played_pulse_and_refuses_a_bad_one_at_once(command):
    device = replace(PLAIN, gaussian=(430, 150), signal=4)
    traces, labels, _ = device.shots(2000, 0)
    np.savez("shots.npz", records=traces, labels=labels)
    np.save("pulse.npy", device.drive)
    keys = "data.path=shots.npz", "data.dt=8ns", "baselines=[twin]", "solver=fused", "hydra.run.dir=run"
    assert "data.played" in command("train", *keys, "data.played=missing.npy").err
    assert command("train", *keys, "data.played=pulse.npy").code == 0
    kappa = json.loads(Path("run/metrics.json").read_bytes())["device"]["kappa"]
    assert kappa["low"] < 1e9 * RADIANS * device.kappa < kappa["high"]


@pytest.mark.slow
def test_behind_a_squeezing_amplifier_an_interval_holds_or_is_withheld():
    device = replace(PLAIN, kappa=2, detunings=(0.5, -0.5), signal=5, overshoot=2, amplifier=Amplifier(25, 0.1))
    for seed in range(8):
        found = kr.diagnose(kr.Twin().fit(device.records(600, seed)), device.records(1000, 99))
        assert found.resonator_doubt or (holds(found.kappa, 2) and holds(found.shifts["1"], 1)), seed
