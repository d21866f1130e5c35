"""The twin on devices with the troubles of today's chips, and its check-up."""

import copy
import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch

import kerr_readout as kr
from benchmarks.lab_device import Amplifier, Crossing, LabDevice
from kerr_readout.twin.noise import Noise

DATA = Path(__file__).parents[1] / "stored"
SHORT = LabDevice(samples=160, lifetime=8e3, signal=2.6, pulse=(30, np.inf))
STILL = replace(SHORT, lifetime=np.inf, misprepared=0, signal=1.6)
IONISING = LabDevice(
    detunings=(1.4, -1.2, -4.5), signal=2.4, lifetime=4e4, crossings=(Crossing(0, 0.4, 0.02), Crossing(1, 0.4, 0.04))
)
TROUBLES = {
    "amplifier": {"amplifier": Amplifier(6, 0.1)},
    "spur": {"spur": (0.8, 1.3)},
    "filter": {"purcell": (5, 0.5), "direct": 1.0},
    "all": {"amplifier": Amplifier(8, 0.2), "spur": (0.5, -2.5), "purcell": (6, -0.4), "echo": (0.25, 40)},
}
MHZ = 2e6 * np.pi


@cache
def fitted(device, shots):
    return kr.Twin().fit(device.records(shots, 0))


def holds(interval, truth):
    return (interval.low or 0) < truth < (interval.high or np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("name", TROUBLES)
def test_where_nothing_jumps_it_reads_at_the_gaussian_limit(name):
    device = replace(STILL, **TROUBLES[name])
    test = device.records(12_000, 1)
    least_error = scipy.stats.norm.sf(device.snr())
    assert 1 - kr.score(fitted(device, 600), test).fidelity < 1.1 * least_error + 2 * (least_error / len(test)) ** 0.5
    assert holds(kr.diagnose(fitted(device, 600), test).snr, device.snr())


@pytest.mark.slow
@pytest.mark.parametrize("name", TROUBLES)
def test_its_diagnosis_holds_with_many_shots(name):
    device = replace(SHORT, **TROUBLES[name])
    found = kr.diagnose(fitted(device, 4000), device.records(4000, 1))
    assert (found.doubts, found.leakage, found.convergence.converged) == ([], {}, True)
    for interval, truth in [(found.lifetimes["1"], 8e-6), (found.kappa, 3 * MHZ), (found.shifts["1"], 2.6 * MHZ)]:
        assert holds(interval, truth)
        assert device.amplifier or interval.high < 2 * interval.low


def test_a_warm_qubit_is_seen_in_a_few_hundred_shots():
    device = replace(SHORT, misprepared=0.14)
    found = kr.diagnose(fitted(device, 400), device.records(500, 1))
    assert found.error_budget["preparation"] == pytest.approx(0.14, abs=0.035)
    assert found.advice.startswith("Cool")


@pytest.mark.slow
def test_shots_that_leak_at_a_photon_threshold_are_flagged():
    twin = fitted(IONISING, 2000)
    traces, _, levels = IONISING.shots(8000, 1)
    reading = twin.interpret(traces)
    leaked = levels[:, -1] == 2
    is_flagged = reading.unusual | ~np.isin(reading.final, twin.states)
    assert is_flagged[leaked].mean() > 0.9
    assert is_flagged[~leaked].mean() < 0.007
    assert set(kr.diagnose(twin, IONISING.records(500, 2)).leakage) == {"0", "1"}


@pytest.mark.slow
def test_it_finds_several_leaked_levels():
    device = replace(IONISING, detunings=(1.4, -1.2, -3.2, 4.5), leakage=8e3)
    twin = fitted(device, 4000)
    assert set(twin.levels[2:]) == {"2", "leaked"}
    traces, _, levels = device.shots(4000, 1)
    final = twin.interpret(traces).final
    assert np.mean(final[levels[:, -1] == 3] == "leaked") > 0.8
    assert np.mean(final[levels[:, -1] == 2] == "2") > 0.5


@pytest.mark.slow
def test_where_no_leakage_is_seen_it_says_how_much_could_be_missed():
    device = replace(SHORT, detunings=(1.4, -1.2, -3.2))
    found = kr.diagnose(fitted(device, 400), device.records(3000, 1))
    assert not found.leakage
    assert found.unseen_leakage["1"].low > 10e-6
    leaking = kr.diagnose(fitted(device, 400), replace(device, leakage=10e-6 / 1e-9).records(3000, 1))
    assert leaking.unseen_leakage["1"].low < 10e-6


def shelved(names, seed):
    """Only the lowest and the highest of three levels are prepared. The highest one's lifetime in them comes too."""
    device = LabDevice(3, detunings=(2.0, 0.0, -1.8), signal=3.2, lifetime=6e3, misprepared=0, samples=240)
    traces, labels, levels = device.shots(3000, seed)
    shots = kr.Records.from_arrays(traces[labels != 1], np.array(names)[labels[labels != 1] // 2], "4ns")
    return shots, 4e-9 * (levels == 2).sum() / (levels[labels == 2, -1] < 2).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("names", "between"), [(("g", "f"), "e"), (("z", "shelved"), "between")])
def test_a_calibration_of_g_and_f_alone_decays_through_the_level_between(names, between):
    train, lifetime = shelved(names, 0)
    twin = kr.Twin().fit(train)
    found = kr.diagnose(twin, shelved(names, 1)[0])
    assert twin.levels[2:] == (between,)
    assert holds(found.lifetimes[names[1]], lifetime)
    assert found.lifetimes[names[1]].high < 1.5 * lifetime
    assert not found.leakage


@pytest.mark.parametrize("names", [("a", "b"), ("b", "a")])
@pytest.mark.slow
def test_the_alphabet_gives_no_order(names):
    def named(device, count, seed):
        traces, labels, _ = device.shots(count, seed)
        return kr.Records.from_arrays(traces, np.array(names)[labels], "4ns")

    def lifetimes(device):
        return kr.diagnose(kr.Twin().fit(named(device, 400, 0)), named(device, 300, 1)).lifetimes

    assert list(lifetimes(replace(SHORT, lifetime=4e3))) == [names[1]]
    assert {name: time.value for name, time in lifetimes(replace(SHORT, lifetime=np.inf)).items()} == dict.fromkeys(
        names
    )


def with_noise_scaled(twin, factor):
    twin = copy.deepcopy(twin)
    twin._install(replace(twin.device_model, noise=Noise.of(factor * twin.device_model.noise.covariance)))
    return twin


@pytest.mark.slow
def test_a_twin_that_expects_too_many_errors_is_in_doubt():
    twin = with_noise_scaled(fitted(STILL, 3000), 1.1)
    doubts = " ".join(kr.diagnose(twin, replace(STILL, signal=2.0).records(8000, 1)).doubts)
    assert "it expects an error of" in doubts
    assert "the twin itself reads" in doubts


@pytest.mark.slow
def test_a_limit_is_never_below_what_was_measurably_reached():
    twin = with_noise_scaled(fitted(STILL, 100), 1.15)
    test = STILL.records(20_000, 1)
    found = kr.diagnose(twin, test)
    assert found.limit == pytest.approx(kr.score(twin, test).fidelity)
    assert sum(found.error_budget.values()) == pytest.approx(1 - found.limit)


def marked(count, seed):
    """Each state has a pattern of its own that is too fast for any resonator."""
    shots = STILL.records(count, seed)
    pattern = 45 * np.sign(np.sin(np.arange(STILL.samples) * np.pi / 12))[:, None]
    return replace(shots, traces=shots.traces + shots.labels[:, None, None] * pattern)


@pytest.mark.slow
def test_where_its_model_fails_it_reads_as_well_as_a_filter_and_says_so_alike_in_python_and_in_a_run(tmp_path):
    train, test = marked(1500, 0), marked(4000, 1)
    result = kr.compare(train, test, baselines=["lda", "twin"], head="taught", solver="fused", out=tmp_path)
    lead, margin = result.scores["lda"].lead_over(result.scores["twin"])
    assert lead < margin
    doubts = json.loads((tmp_path / "metrics.json").read_bytes())["device"]["doubts"]
    assert doubts[0] == kr.diagnose(result.methods["twin"], test).doubts[0]
    assert (result.main, set(result.left_out)) == ("reservoir", {"taught", "taught_filter"})
    assert doubts[0] in result.left_out["taught"]
    assert "There is no taught head" in " ".join(result.remarks)


@pytest.mark.slow
def test_its_state_dict_holds_the_whole_fit(tmp_path):
    source = fitted(IONISING, 2000)
    torch.save(source.state_dict(), tmp_path / "twin.pt")
    traces = IONISING.shots(300, 1)[0]
    for twin in (kr.Twin(), copy.deepcopy(fitted(STILL, 100))):
        twin.load_state_dict(torch.load(tmp_path / "twin.pt", weights_only=True))
        for found, expected in zip(twin.interpret(traces), source.interpret(traces), strict=True):
            np.testing.assert_array_equal(found, expected)
    with pytest.raises(RuntimeError, match="Missing key"):
        twin.load_state_dict({})


@pytest.mark.parametrize("version", [4, 5])
def test_a_stored_twin_with_leakage_and_wander_gives_the_same_answers(version):
    twin = kr.load_readout(DATA / f"leaking-twin-{version}.safetensors")
    with np.load(DATA / "leaking-twin.npz") as stored:
        reading = twin.interpret(stored["traces"])
        np.testing.assert_allclose(reading.probabilities, stored[f"probabilities-{version}"], atol=1e-4)
        np.testing.assert_array_equal(reading.final, stored[f"final-{version}"])
        np.testing.assert_array_equal(reading.unusual, stored[f"unusual-{version}"])
        found = kr.diagnose(twin, kr.Records.from_arrays(stored["traces"], stored["labels"], "40ns"))
        assert found.lifetimes["1"].value == pytest.approx(stored[f"lifetime-{version}"], rel=0.02)
    assert twin.levels == ("0", "1", "2")
