"""What holds for every method alike."""

import warnings
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lab import lab_shots

import kerr_readout as kr
from kerr_readout.data.copies import SeenShots
from kerr_readout.methods.contract import METHODS, with_role
from kerr_readout.methods.score import fidelity_on
from kerr_readout.reservoir.readout import plain_loop

pytestmark = pytest.mark.filterwarnings("ignore:A tone at")
NAMES = with_role("network", "filter", "rival")
EACH = pytest.mark.parametrize("name", [*NAMES, "taught_filter"])
STEADY = pytest.mark.parametrize("name", [name for name in NAMES if name != "gru"])
TRACES, LABELS = lab_shots(1700, samples=80, noise=3, colour=0.2)


def unfitted(name):
    if name == "reservoir":
        return kr.Readout(kr.KerrReservoir.random(), solver="fused", driver=plain_loop)
    return kr.RecurrentNetwork(steps=60) if name == "gru" else METHODS[name].load()()


def records(traces, labels=LABELS):
    return kr.Records.from_arrays(traces, labels, "2ns")


@cache
def fitted(name):
    return unfitted(name).fit(records(TRACES)[:200])


def fidelity(name, traces, train=200, **options):
    shots = records(traces)
    return kr.score(unfitted(name).fit(shots[:train], **options), shots[200:]).fidelity


@cache
def usual(name):
    return kr.score(fitted(name), records(TRACES)[200:]).fidelity


@EACH
def test_it_predicts_streams_saves_and_loads(name, tmp_path):
    method, traces = fitted(name), TRACES[200:]
    probabilities = method.predict_proba(traces)
    assert np.mean(method.predict(traces) == LABELS[200:].astype(str)) == pytest.approx(usual(name), abs=0.005)
    assert usual(name) > 0.88
    assert probabilities.max(axis=1).mean() == pytest.approx(usual(name), abs=0.08), "its confidence is calibrated"
    kr.save_readout(method, tmp_path / "model")
    loaded = kr.load_readout(tmp_path / "model")
    assert type(loaded) is type(method)
    np.testing.assert_allclose(loaded.predict_proba(traces), probabilities, atol=1e-6)
    stream = loaded.stream()
    for chunk in np.split(traces[:9], [1, 30, 31], axis=1):
        stream.push(chunk)
    np.testing.assert_allclose(stream.decision, probabilities[:9], atol=1e-3)


@EACH
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: x[:, :40], "80 samples"),
        (np.real, "1 channel"),
        (lambda x: 1e-3 * (x - x.mean()) + x.mean(), "times the size"),
        (lambda x: x + 1e4, "does not fit"),
    ],
)
def test_predict_and_score_refuse_shots_that_do_not_fit(name, change, cause):
    with pytest.raises(kr.InputError, match=cause):
        fitted(name).predict(change(TRACES))
    with pytest.raises(kr.InputError, match=cause):
        kr.score(fitted(name), records(change(TRACES)))


@EACH
def test_other_faults_of_use_are_named(name):
    with pytest.raises(kr.InputError, match="not fitted"):
        unfitted(name).predict(TRACES)
    with pytest.raises(kr.InputError, match="1 ns apart"):
        kr.score(fitted(name), kr.Records.from_arrays(TRACES, LABELS, "1ns"))
    with pytest.raises(kr.InputError, match="missing samples in shot 2 "):
        fitted(name).predict(np.ma.masked_where(np.arange(TRACES.size).reshape(TRACES.shape) == 170, TRACES))
    with pytest.warns(UserWarning, match="200 of these 300 shots shaped the model"):
        kr.score(fitted(name), records(TRACES)[:300])


def test_a_smaller_drift_is_refused_and_any_mixture_of_states_is_read():
    with pytest.raises(kr.InputError, match="offset or noise has moved"):
        fitted("per_state").predict(TRACES + 300j)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for chosen in (LABELS == 0, LABELS == 1, slice(1), slice(9), slice(0)):
            fitted("per_state").predict(TRACES[chosen])


@pytest.mark.slow
@STEADY
@settings(max_examples=4)
@given(st.floats(-11, 2), st.floats(0, 6.28), st.complex_numbers(max_magnitude=1e5), st.booleans(), st.floats(0, 2e4))
def test_units_offset_rotation_conjugation_and_a_common_pulse_change_nothing(
    name, decades, angle, offset, conjugate, height
):
    pulse = height * 1j * (1 - np.exp(-np.arange(80) / 15))
    changed = 10**decades * np.exp(1j * angle) * ((TRACES.conj() if conjugate else TRACES) + offset + pulse)
    assert fidelity(name, changed) == pytest.approx(usual(name), abs=0.006)


@STEADY
@pytest.mark.slow
@pytest.mark.usefixtures("short_searches")
def test_dead_time_changes_little(name):
    dead = 180 * 3 * 0.8 * (np.random.default_rng(0).normal(size=(1700, 700, 2)) @ [1, 1j]) + 410 - 260j
    padded = np.concatenate([dead[:, :200], TRACES, dead[:, 200:]], axis=1)
    sets = [slice(first, first + 50) for first in range(0, 200, 50)]
    found, expected = (
        np.mean([fidelity_on(unfitted(name).fit(r[s]), r[200:]) for s in sets]) for r in map(records, (padded, TRACES))
    )
    # A boxcar cannot help integrating the gate's margin.
    assert found > expected - (0.03 if name == "boxcar" else 0.015)


@pytest.mark.slow
@STEADY
@pytest.mark.parametrize("frequency", [None, "60MHz"])
def test_a_tone_of_either_sign_changes_little(name, frequency):
    turning = ((TRACES - (410 - 260j)) * np.exp(2j * np.pi * 0.12 * np.arange(80))).conj() + 900
    assert fidelity(name, turning, intermediate_frequency=frequency) == pytest.approx(usual(name), abs=0.01)


def test_98_shots_read_as_100_do():
    assert fidelity("reservoir", TRACES, 98) == pytest.approx(fidelity("reservoir", TRACES, 100), abs=0.005)


@STEADY
def test_a_refit_follows_everything_that_carries_no_information(name):
    drifted = records(1e-6 * np.exp(2j) * (TRACES.conj() + 3e3 * np.sin(np.arange(80) / 9)) + 0.02)
    refitted = kr.refit_readout(fitted(name), drifted[:60], driver=plain_loop)
    assert kr.score(refitted, drifted[200:]).fidelity > usual(name) - 0.012


def test_a_refit_remembers_its_new_shots_and_the_old_ones():
    refitted = kr.refit_readout(fitted("iq"), records(TRACES)[200:260])
    with pytest.warns(UserWarning, match="260 of these 400 shots shaped"):
        kr.score(refitted, records(TRACES)[:400])


@EACH
def test_a_few_bad_shots_cost_only_themselves(name):
    spoilt = TRACES.copy()
    spoilt[[3, 500], 0], spoilt[[7, 8, 600]], spoilt[11, 20:50] = 3e6, 32767 + 32767j, 2047
    spoilt[[12, 700]] = 1e5 * np.random.default_rng(0).normal(size=80)
    with pytest.warns(UserWarning, match=r"5 of 200 training shots .* shots 3, 7, 8, 11, 12 "):
        method = unfitted(name).fit(records(spoilt)[:200])
    with pytest.warns(UserWarning, match="shots 300, 400, 500 "):
        found = method.predict_proba(spoilt[200:])
    clean = np.delete(np.arange(1500), [300, 400, 500])
    np.testing.assert_allclose(found[clean], method.predict_proba(TRACES[200:])[clean], atol=1e-3)
    assert np.mean(found.argmax(axis=1) == LABELS[200:]) > usual(name) - (0.03 if name == "gru" else 0.01)


@STEADY
def test_junk_at_the_start_of_every_buffer_is_ignored(name):
    junk = TRACES.copy()
    junk[:, :2] = np.random.default_rng(0).integers(-32768, 32767, (1700, 2))
    with pytest.warns(UserWarning, match="2 sample.* hold junk"):
        assert fidelity(name, junk) == pytest.approx(usual(name), abs=0.01)


def test_one_shot_a_state_is_enough_to_fit():
    pair = records(TRACES)[np.array([np.argmin(LABELS), np.argmax(LABELS)])]
    for name in set(NAMES) - {"gru"}:
        assert fidelity_on(unfitted(name).fit(pair), records(TRACES)) > 0.6, name


def test_a_model_forgets_no_shot_however_many_it_saw():
    random = np.random.default_rng(0)
    shots, others = (random.normal(size=(count, 30, 1)).astype(np.float32) for count in (200_000, 20_000))
    seen = SeenShots.none().adding(shots[:100_000])
    assert not seen.holds(others).any()
    seen = seen.adding(shots[100_000:])
    assert seen.table.nbytes == 2**21
    assert seen.holds(7 + 1e-3 * shots[::-20].astype(float)).all()
    assert seen.holds(others).mean() < 1e-3


def test_a_file_is_labelled_alike_on_one_thread_and_on_several(lab_readout, tmp_path):
    traces = lab_shots(2400, states=3, samples=450, noise=3, tone=0.1, seed=5)[0]
    np.save(tmp_path / "shots.npy", traces)
    try:
        for threads in (3, 1):
            torch.set_num_threads(threads)
            kr.label_file(lab_readout, tmp_path / "shots.npy", tmp_path / f"{threads}.csv")
    finally:
        torch.set_num_threads(1)
    np.testing.assert_allclose(
        *(np.loadtxt(tmp_path / f"{n}.csv", delimiter=",", skiprows=1) for n in (3, 1)), atol=1e-5
    )
