from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch

import kerr_readout as kr
from benchmarks.lab_device import LabDevice

pytestmark = pytest.mark.filterwarnings("ignore:A tone at")
DEVICES = {
    "decaying": LabDevice(),
    "leaking, with a tone": LabDevice(
        detunings=(1.3, -1.1, -3), signal=2.6, lifetime=9e3, leakage=8e3, tone=-41, direct=0.8, overshoot=1.4
    ),
    "three states": LabDevice(states=3, detunings=(1.9, 0, -1.6), signal=2.8, lifetime=1e4, heating=1e5),
    "short pulse": LabDevice(pulse=(200, 800), signal=2.6, direct=1.0),
    "wandering": LabDevice(wander=(0.15, 0.25, 0.6), signal=2.4),
}


def shots(device, count, seed):
    traces, labels, levels = device.shots(count, seed)
    return kr.Records.from_arrays(traces, labels, "4ns"), levels


@cache
def trial(name):
    train, (test, levels) = shots(DEVICES[name], 1500, 0)[0], shots(DEVICES[name], 6000, 1)
    return kr.Twin().fit(train), train, test, levels


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.slow
def test_it_beats_the_filters_and_explains_the_device(name):
    (twin, train, test, levels), device = trial(name), DEVICES[name]
    own, found = kr.score(twin, test), kr.diagnose(twin, test)
    best = max(kr.score(kind().fit(train), test).fidelity for kind in (kr.PerStateFilter, kr.ShrinkageDiscriminant))
    assert own.fidelity > best + 0.001
    assert not found.doubts
    assert found.lifetimes["1"].low < device.lifetime * 1e-9 < found.lifetimes["1"].high < 3 * found.lifetimes["1"].low
    assert found.kappa.low < 2e6 * np.pi * device.kappa < found.kappa.high
    assert bool(found.leakage) == ("leaking" in name)
    assert list(found.wander.values()) == pytest.approx(device.wander[:2], abs=0.05)
    assert abs(found.limit - own.fidelity) < found.limit_margin + 0.005
    shift = 2e6 * np.pi * abs(device.detunings[0] - device.detunings[1])
    assert found.shifts["1"].low < shift < found.shifts["1"].high
    # A wandering baseline hides what bypasses the resonator, and the shift depends on that.
    assert name == "wandering" or found.shifts["1"].value == pytest.approx(shift, rel=0.15)
    assert found.snr.value == pytest.approx(device.snr(), rel=0.1)

    reading = twin.interpret(test.traces)
    wrong, misprepared = reading.probabilities.argmax(axis=1) != test.labels, levels[:, 0] != test.labels
    jumped = ~misprepared & (levels != levels[:, :1]).any(axis=1)
    hidden = [np.mean(wrong & cause) for cause in (misprepared, jumped, ~misprepared & ~jumped)]
    assert list(found.error_budget.values()) == pytest.approx(hidden, abs=0.012)
    assert np.mean(reading.final == levels[:, -1].astype(str)) > np.mean(test.labels == levels[:, -1]) + 0.03
    assert reading.unusual.mean() < 0.01


@pytest.mark.slow
def test_its_limit_for_other_record_lengths_is_the_gaussian_one_where_nothing_jumps():
    device = LabDevice(lifetime=1e9, misprepared=0, signal=1.0, samples=160)
    found = kr.diagnose(kr.Twin().fit(shots(device, 3000, 0)[0]), shots(device, 1000, 1)[0])
    snrs = [replace(device, samples=round(time / 4e-9)).snr() for time in found.record_lengths]
    assert max(found.record_lengths) == pytest.approx(2 * 160 * 4e-9, rel=0.02)
    assert list(found.record_lengths.values()) == pytest.approx(scipy.stats.norm.cdf(snrs), abs=0.015)


@pytest.mark.slow
def test_its_limit_is_that_of_the_true_model():
    device = replace(DEVICES["decaying"], colour=0)
    twin, test = kr.Twin().fit(shots(device, 200, 0)[0]), shots(device, 3000, 1)[0]
    values, evidence = ((test.traces - [-230, 480]) / 250).reshape(3000, -1), []
    for state in (0, 1):
        bank = np.ascontiguousarray(device.fields(np.full(1500, state), np.random.default_rng(state))[0] / 5).view(
            float
        )
        evidence.append(scipy.special.logsumexp(values @ bank.T - (bank**2).sum(axis=1) / 2, axis=1))
    assert kr.score(twin, test).fidelity > np.mean(np.argmax(evidence, axis=0) == test.labels) - 0.004


@pytest.mark.slow
def test_it_learns_the_jc_system_from_40_shots(simulator):
    simulator = replace(simulator, system=kr.System("jc"))
    assert kr.score(kr.Twin().fit(simulator.records(40)), simulator.records(2400, split="test")).fidelity > 0.935


@pytest.mark.slow
def test_it_finds_which_state_decays_whatever_their_names():
    _, train, test, _ = trial("decaying")
    twin = kr.Twin().fit(replace(train, labels=1 - train.labels))
    assert list(kr.diagnose(twin, replace(test, labels=1 - test.labels)).lifetimes) == ["0"]


@pytest.mark.slow
def test_a_lifetime_that_no_shot_shows_is_not_made_up():
    train, test = (shots(LabDevice(lifetime=1e9), 200, seed)[0] for seed in (0, 1))
    value, low, high = kr.diagnose(kr.Twin().fit(train), test).lifetimes["1"]
    assert (value, high) == (None, None)
    assert low > 10e-6


@pytest.mark.slow
@pytest.mark.parametrize("name", ["decaying", "leaking, with a tone"])
def test_its_shots_pass_for_the_devices(name):
    twin, train, test, _ = trial(name)
    drawn, judge = twin.sample(6000, seed=3), kr.PerStateFilter().fit(train)
    assert (drawn.traces.shape, drawn.dt) == (test.traces.shape, test.dt)
    assert kr.score(judge, drawn).fidelity == pytest.approx(kr.score(judge, test).fidelity, abs=0.015)
    np.testing.assert_array_equal(twin.sample(3, seed=3).traces, twin.sample(3, seed=3).traces)


@pytest.mark.slow
def test_a_level_that_it_never_saw_is_unusual():
    _, train, test, levels = trial("three states")
    twin = kr.Twin().fit(replace(train[train.labels < 2], states=("0", "1")))
    unusual = twin.interpret(test.traces).unusual
    assert unusual[(levels == 2).all(axis=1)].mean() > 0.7 > 0.01 > unusual[(levels < 2).all(axis=1)].mean()


@pytest.mark.slow
def test_it_is_a_module():
    twin, _, test, _ = trial("wandering")
    traces = torch.tensor(test.traces[:20], requires_grad=True)
    logits = twin(traces)[:, twin.readout_index]
    np.testing.assert_allclose(logits.softmax(dim=1).detach(), twin.predict_proba(test.traces[:20]), atol=1e-3)
    assert torch.autograd.grad(logits[:, 0].sum(), traces)[0].isfinite().all()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x, y, random: x * (1 + 0.5 * y[:, None, None]) - x.mean(axis=0) * 0.5 * y[:, None, None],
        lambda x, y, random: x + 900 * (random.random((len(x), 1, 1)) < 0.15) * random.normal(size=x.shape),
        lambda x, y, random: random.permutation(x),
    ],
    ids=["noise that depends on the state", "interference in some shots", "no signal"],
)
@pytest.mark.slow
def test_it_gives_no_parameters_where_it_does_not_describe_the_shots(spoil):
    _, train, test, _ = trial("decaying")
    train, test = (
        replace(each, traces=spoil(each.traces, each.labels, np.random.default_rng(0)))
        for each in (train[:500], test[:3000])
    )
    found = kr.diagnose(kr.Twin().fit(train), test)
    assert found.doubts
    assert set(found.summary()) == {"described", "doubts", "convergence"}
