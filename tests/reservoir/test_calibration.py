from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lab import lab_shots
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score

import kerr_readout as kr
from kerr_readout.methods.frontend import Frontend
from kerr_readout.reservoir.readout import plain_loop


def quick_fit(train, **options):
    return kr.fit_readout(train, kr.KerrReservoir.random(), solver="fused", driver=plain_loop, **options)


def fidelity(traces, labels, dt="2ns", train=200, **options):
    shots = kr.Records.from_arrays(traces, labels, dt)
    return kr.score(quick_fit(shots[:train], **options), shots[train:]).fidelity


@cache
def unchanged():
    traces, labels = lab_shots(800, states=3, samples=60, noise=2)
    return traces, labels, fidelity(traces, labels)


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.floats(-9, 4),
    st.floats(0, 6.28),
    st.complex_numbers(max_magnitude=1e5),
    st.booleans(),
    st.sampled_from([1, "3us", 2e-9]),
)
def test_gain_offset_rotation_conjugation_and_time_unit_change_nothing(decades, angle, offset, conjugate, dt):
    traces, labels, usual = unchanged()
    changed = 10**decades * np.exp(1j * angle) * ((traces.conj() if conjugate else traces) + offset)
    assert fidelity(changed, labels, dt) == pytest.approx(usual, abs=0.004)


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"states": 3, "noise": 3},
        {"colour": 0.95, "noise": 7},
        {"lifetime": 1.0, "noise": 2},
        {"delay": 0.5, "ring": 0.05},
    ],
    ids=str,
)
@pytest.mark.slow
def test_the_reservoir_keeps_up_with_the_best_linear_baseline(kind):
    shots = kr.Records.from_arrays(*lab_shots(4500, **kind), "2ns")
    train, test = shots[:500], shots[500:]
    best = max(
        kr.score(f().fit(train), test).fidelity
        for f in (kr.IQDiscriminant, kr.PerStateFilter, kr.ShrinkageDiscriminant)
    )
    assert 0.85 < best < 0.99
    assert kr.score(quick_fit(train), test).fidelity > best - 0.015


@pytest.mark.parametrize("form", [np.asarray, np.conj, np.real])
def test_an_intermediate_frequency_is_taken_out(form):
    traces, labels = lab_shots(800, noise=3, tone=0.1)
    assert fidelity(form(traces), labels, intermediate_frequency="50MHz") > 0.95


def test_a_frequency_in_hertz_needs_a_spacing_in_seconds():
    with pytest.raises(kr.InputError, match=r"data\.dt=2ns"):
        fidelity(*lab_shots(220, samples=20), dt=2, intermediate_frequency="50MHz")


def test_a_rare_state_counts_as_much_as_a_common_one():
    traces, labels = lab_shots(6000, samples=60, noise=4)
    shots = kr.Records.from_arrays(traces, labels)
    lopsided = shots[np.flatnonzero((labels == 0) | (np.arange(6000) % 12 == 0))[:1500]]
    recall = kr.score(quick_fit(lopsided), shots[3500:]).assignment.diagonal()
    assert recall.min() > 0.85


@given(st.lists(st.integers(1, 449), max_size=6, unique=True))
def test_streaming_in_any_chunks_agrees_with_the_batch(lab_readout, cuts):
    traces, stream = lab_shots(5, states=3, samples=450, noise=3, tone=0.1, seed=1)[0], lab_readout.stream()
    pieces = [stream.push(chunk) for chunk in np.split(traces, sorted(cuts), axis=1)]
    np.testing.assert_allclose(stream.decision, lab_readout.predict_proba(traces), atol=1e-4)
    np.testing.assert_allclose(np.concatenate(pieces, axis=1), lab_readout.stream().push(traces), atol=1e-4)


def test_a_stream_withholds_its_decision_and_checks_its_chunks(lab_readout):
    stream = lab_readout.stream()
    stream.push(np.zeros((3, 10, 2)))
    assert stream.decision is None
    with pytest.raises(kr.InputError, match=r"\(3, samples, 2\)"):
        stream.push(np.zeros((4, 10, 2)))


def test_a_few_shots_recover_from_a_drift_of_phase_gain_and_offset(lab_readout):
    traces, labels = lab_shots(1030, states=3, samples=450, noise=3, tone=0.1, seed=2)
    drifted = kr.Records.from_arrays(1.4 * np.exp(1.5j) * traces + 500, labels, "2ns")
    undrifted = kr.score(lab_readout, kr.Records.from_arrays(traces, labels, "2ns")[30:]).fidelity
    head = lab_readout.head.vector()
    refitted = kr.refit_readout(lab_readout, drifted[:30])
    assert kr.score(lab_readout, drifted[30:]).fidelity < 0.7
    assert kr.score(refitted, drifted[30:]).fidelity > undrifted - 0.02
    np.testing.assert_array_equal(lab_readout.head.vector(), head)


def test_a_refit_lets_go_of_a_head_that_has_become_wrong(readout, simulator):
    changed = replace(simulator, system=simulator.system.drifted(drive=-1), cache_dir=None)
    test = changed.records(512, split="test")
    assert kr.score(readout, test).fidelity < 0.1
    assert kr.score(kr.refit_readout(readout, changed.records(40), solver="fused"), test).fidelity > 0.85


def test_the_classifier_works_in_scikit_learn():
    traces, labels = lab_shots(150, samples=40, noise=1.5)
    names, model = np.array(["ground", "excited"])[labels], kr.KerrClassifier(3, solver="fused")
    with pytest.raises(NotFittedError):
        clone(model).predict(traces)
    assert cross_val_score(model, traces, names, cv=3).mean() > 0.9
    search = GridSearchCV(model, {"l2": [1e-2, 1e4]}, cv=2, scoring="neg_log_loss").fit(traces, names)
    assert search.best_params_ == {"l2": 1e-2}
    probabilities = search.predict_proba(traces)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    np.testing.assert_array_equal(search.predict(traces), search.classes_[probabilities.argmax(axis=1)])


def test_a_gate_alone_cuts_the_record():
    """The report draws mean traces through such a front end, for a short pulse in a longer record."""
    gate = replace(Frontend.identity(2, 1.0), start=3, stop=8)
    traces = np.arange(40.0).reshape(2, 10, 2)
    np.testing.assert_array_equal(gate(traces), traces[:, 3:8])
    np.testing.assert_array_equal(gate.of_tensor(torch.tensor(traces), torch.device("cpu")), traces[:, 3:8])
