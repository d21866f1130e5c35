"""Shots that are unlike the training shots get right labels or a refusal, and ordinary ones are never refused."""

import csv
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from lab import lab_shots, line
from scipy.stats import multivariate_normal

import kerr_readout as kr
from kerr_readout.data.records import finite_traces
from kerr_readout.methods.checks.clusters import Clusters
from kerr_readout.methods.frontend import derive_frontend
from kerr_readout.methods.preparation import prepare
from kerr_readout.methods.qubits import Qubits

TRACES, LABELS = lab_shots(2000, samples=60, noise=2.5)
# As in reflection, where the states' mean says nothing of the phase.
TRACES = TRACES - TRACES.mean(axis=0)
KINDS = pytest.mark.parametrize("kind", ["traces", "points"])
CHANGES = {
    **{f"{angle}°": lambda z, gap, angle=angle: z * np.exp(1j * np.radians(angle)) for angle in (10, 40, 75, 110)},
    **{f"gain {gain}": lambda z, gap, gain=gain: gain * z for gain in (0.5, 1.1, 2)},
    **{f"offset {share}": lambda z, gap, share=share: z + share * gap for share in (0.03, 0.3, -0.5, 0.5j)},
}


@cache
def fitted(kind):
    shots = TRACES if kind == "traces" else TRACES.mean(axis=1)
    method = kr.ShrinkageDiscriminant() if kind == "traces" else kr.Mixture()
    return method.fit(kr.Records.from_arrays(shots[:600], LABELS[:600], "2ns")), shots[600:], LABELS[600:]


def error(model, shots, labels):
    return np.mean(Qubits.of(model).read(finite_traces(shots, points=shots.ndim == 1)).answers[:, 0] != labels)


@KINDS
@pytest.mark.parametrize("change", CHANGES)
def test_a_drift_gets_right_labels_or_a_refusal_that_a_refit_lifts(kind, change):
    model, shots, labels = fitted(kind)
    moved = CHANGES[change](shots, shots[labels == 1].mean(axis=0) - shots[labels == 0].mean(axis=0))
    most = 1.3 * error(model, shots, labels) + 0.01
    if error(model, moved, labels) > most:
        with pytest.raises(kr.InputError, match="refit"):
            model.predict(moved)
    elif change in ("10°", "gain 1.1", "offset 0.03"):
        model.predict(moved)
    refitted = kr.refit_readout(model, kr.Records.from_arrays(moved[:100], labels[:100], "2ns"))
    assert np.mean(refitted.predict_proba(moved[100:]).argmax(axis=1) != labels[100:]) < most


@KINDS
@pytest.mark.parametrize("count", [8, 40, 700])
def test_any_mix_of_the_states_is_labelled(kind, count):
    model, shots, labels = fitted(kind)
    for share in (0, 0.1, 0.5, 0.95, 1):
        ones = round(share * count)
        rows = np.r_[np.flatnonzero(labels == 0)[: count - ones], np.flatnonzero(labels == 1)[:ones]]
        assert np.mean(model.predict(shots[rows]) == labels[rows].astype(str)) > 0.7


def test_a_file_and_a_stream_that_have_drifted_are_refused(command):
    model, shots, _ = fitted("traces")
    model.save("model.safetensors")
    np.savez("late.npz", records=np.concatenate([shots[:700], 1j * shots[700:]]))
    result = command("predict", "model=model.safetensors", "data.path=late.npz", "out=labels.csv")
    assert (result.code, "refit" in result.err) == (2, True)
    with pytest.raises(kr.InputError, match="refit"):
        model.stream().push(1j * shots)


def test_a_refit_on_a_few_noisier_shots_is_less_sure():
    model, shots, labels = fitted("traces")
    noisy = shots + np.random.default_rng(1).normal(0, 900, (*shots.shape, 2)) @ [1, 1j]
    with pytest.raises(kr.InputError, match="noise has moved"):
        model.predict(noisy)
    found = kr.refit_readout(model, kr.Records.from_arrays(noisy[:120], labels[:120], "2ns")).predict_proba(noisy[120:])
    assert np.mean(found.argmax(axis=1) != labels[120:]) < 1.5 * found.min(axis=1).mean()


def test_a_lost_shot_is_given_no_odds():
    model, shots, _ = fitted("traces")
    shots = shots[:50].copy()
    shots[7, 30:] = 1e6
    with pytest.warns(UserWarning, match="saturated"):
        found, streamed = model.predict_proba(shots), model.stream()
    streamed.push(shots)
    assert found[7] == pytest.approx([0.5, 0.5], abs=0.01)
    np.testing.assert_allclose(streamed.decision, found, atol=1e-4)


def on_line(joint_states, **options):
    labels = np.random.default_rng(0).permutation(np.resize(joint_states, (600, 3)))
    shots = line(600, labels=labels, **options)
    result = kr.compare(shots[:400], shots[400:], kr.KerrReservoir.random(1), baselines=["lda"], solver="fused")
    return result.methods["lda"]


def test_a_feedline_of_two_joint_states_is_not_sure_of_the_others(tmp_path):
    model = on_line([[0, 0, 0], [1, 1, 1]], pull=-1.0, noise=0.3)
    odd = line(300, seed=1, labels=np.resize([[0, 1, 0], [1, 0, 1]], (300, 3)), pull=-1.0, noise=0.3)
    with pytest.raises(kr.InputError, match="joint states"):
        model.predict(odd.traces)
    usual = line(300, seed=2, labels=np.resize([[0, 0, 0], [1, 1, 1]], (300, 3)), pull=-1.0, noise=0.3)
    rows = []
    # So few odd shots say nothing of their batch, and each must speak for itself.
    for traces in (odd.traces[:6], usual.traces):
        np.savez(tmp_path / "shots.npz", records=traces)
        kr.label_file(model, tmp_path / "shots.npz", tmp_path / "labels.csv")
        with open(tmp_path / "labels.csv", newline="") as file:
            rows += csv.DictReader(file)
    assert all(row["unusual_q1"] == "1" and abs(float(row["p_q1_0"]) - 0.5) < 0.01 for row in rows[:6])
    assert sum(row["unusual_q1"] == "1" for row in rows[6:]) < 6


def test_a_feedline_of_all_joint_states_labels_each_alone():
    every = np.array(list(np.ndindex(2, 2, 2)))
    model = on_line(every, pull=0.3, noise=1.0)
    for state in every:
        shots = line(200, seed=3, labels=np.tile(state, (200, 1)), pull=0.3, noise=1.0)
        assert np.mean(model.predict(shots.traces) == state.astype(str)) > 0.97


def in_blocks(distance, course, seed=0):
    labels = np.repeat([0, 1], 500)
    noise = np.random.default_rng(seed).normal(size=(1000, 2)) @ [1, 1j]
    return kr.Records.from_arrays(noise + distance * labels + course, labels)


@pytest.mark.parametrize("distance", [0, 2])
@pytest.mark.parametrize("course", [np.linspace(0, 5, 1000), 4j * np.linspace(0, 1, 1000) ** 2], ids=["ramp", "bend"])
def test_a_drift_between_blocks_is_refused(distance, course):
    shots = in_blocks(distance, course)
    with pytest.raises(kr.InputError, match="recorded in blocks"):
        kr.Mixture().fit(shots)
    assert not prepare(replace(shots, interleaved=True)).remarks
    on_line = kr.FeedlineRecords(shots.traces, shots.label_table, shots.states, shots.dt, interleaved=True)
    assert not prepare(on_line.qubit(0)).remarks


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "course", [0, np.linspace(0, 0.2, 1000), 3 * (np.arange(1000) // 40 == 20)], ids=["steady", "mild", "bad stretch"]
)
def test_an_ordinary_file_in_blocks_is_read(course, seed):
    assert prepare(in_blocks(4, course, seed)).drift < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_the_front_end_keeps_a_slow_signal_behind_a_short_common_pulse(seed):
    labels, time = np.arange(100) % 2, np.arange(400)
    signal = 0.3 * np.outer(labels - 0.5, 1 - np.exp(-time / 150)) + 5 * (abs(time - 30) < 20)
    traces = signal + np.random.default_rng(seed).normal(size=(100, 400, 2)) @ [1, 1j]
    calibration = prepare(kr.Records.from_arrays(traces, labels, "2ns")).calibration()
    method = kr.PerStateFilter().fit(kr.Records.from_arrays(traces, labels, "2ns"))
    assert calibration.frontend.start < 150 and calibration.ends[-1] > 380
    assert method.readout_time > 500e-9


def gates_behind_a_spike(count, plateau_share):
    """Where the front end stops, in 40 sets of shots whose states lie 2.5 noise widths apart."""
    labels, time = np.arange(count) % 2, np.arange(300)
    spike, plateau = (where / where.sum() ** 0.5 for where in (abs(time - 20) < 8, time > 28))
    signal = 2.5 * np.outer(labels, (1 - plateau_share) ** 0.5 * spike + plateau_share**0.5 * plateau)
    noises = (np.random.default_rng(seed).normal(size=(count, 300, 2)) @ [1, 1j] for seed in range(40))
    return [derive_frontend(kr.Records.from_arrays(signal + noise, labels), 0).stop for noise in noises]


@pytest.mark.parametrize("count", [20, 40, 100])
def test_the_front_end_keeps_a_faint_plateau_behind_a_spike(count):
    assert gates_behind_a_spike(count, 0.2) == [None] * 40


def test_the_front_end_cuts_dead_time_that_the_shots_show_to_be_empty():
    assert gates_behind_a_spike(200, 0).count(None) <= 2


@pytest.mark.usefixtures("short_searches")
def test_a_twin_marks_a_batch_of_another_level_that_it_would_not_label():
    traces, labels = lab_shots(900, states=3, samples=60, noise=0.7)
    twin = kr.Twin().fit(kr.Records.from_arrays(traces[labels < 2], labels[labels < 2], "2ns"))
    assert twin.interpret(traces[labels == 2]).unusual.mean() > 0.9
    with pytest.raises(kr.InputError, match="another state"):
        twin.predict(traces[labels == 2])


def fitted_to_few(method, seed, samples, count):
    """The first state gives no signal, and the second lies five noise widths from it."""
    labels = np.arange(400 + count) % 2
    noise = np.random.default_rng(seed).normal(size=(len(labels), samples, 2)) @ [1, 1j]
    shots = (noise + 5 / samples**0.5 * labels[:, None]).squeeze()
    model = method.fit(kr.Records.from_arrays(shots[:count], labels[:count]))
    assert np.mean(model.predict(shots[count:]) == labels[count:].astype(str)) > 0.9
    return model, shots[count:]


@pytest.mark.parametrize("seed", range(4))
def test_few_training_shots_show_a_gain_that_takes_both_states_onto_one(seed):
    model, shots = fitted_to_few(kr.Mixture(), seed, samples=1, count=40)
    with pytest.raises(kr.InputError, match="refit"):
        model.predict(0.2 * shots)


@pytest.mark.parametrize("seed", range(4))
def test_few_training_shots_show_an_offset_of_a_quarter_of_the_gap(seed):
    model, shots = fitted_to_few(kr.ShrinkageDiscriminant(), seed, samples=25, count=24)
    with pytest.raises(kr.InputError, match="refit"):
        model.predict(shots + 0.25)


def blobs(centres, labels, seed, samples=1):
    noise = np.random.default_rng(seed).normal(size=(len(labels), samples, 2)) @ [1, 1j]
    return (noise + np.take(centres, labels)[:, None] / samples**0.5).squeeze()


MOSTLY_THE_FIRST = np.resize([0] * 10 + [1, 2], 480)
# The states' centres in noise widths, the training shots, the samples, the new shots' states, and the drift.
HARD_DRIFTS = {
    "merged by a gain": ([4, 8.5], 100, 1, np.arange(500) % 2, lambda z: 0.6 * z),
    "a rare state under a gain": ([-1, 5], 400, 1, np.arange(500) % 6 // 5, lambda z: 0.4 * z),
    "one state, a third of the way": ([0, 3.6], 1000, 1, np.zeros(500, int), lambda z: z + 1.3j),
    "turned onto the other": ([5, 5j], 400, 1, np.arange(500) % 5 // 4, lambda z: np.exp(1.8j) * z),
    "turned exactly onto the other": ([5, 5j], 400, 1, np.arange(500) % 5 // 4, lambda z: 1j * z),
    "an offset that a method doubts": ([0, 8], 24, 200, np.arange(500) % 2, lambda z: z + 1.9 / 200**0.5),
    "turned onto the other, of few shots": ([5, 5j], 24, 25, np.arange(500) % 6 // 5, lambda z: np.exp(1.65j) * z),
    "overlapping, turned in a small batch": ([4, 4 + 2.6j], 1000, 1, np.arange(60) % 2, lambda z: np.exp(0.6j) * z),
    "an offset in a small batch": ([0, 4.5, 4.5j], 40, 25, np.arange(60) % 3, lambda z: z + 0.26 * (1 + 1j)),
    "half a circle and an offset": ([-3 + 1j, 3 + 1j], 24, 25, np.arange(60) % 2, lambda z: -1.3 * z + 0.2 - 0.2j),
    "turned about the fullest": ([0, 5, 2.3 + 4.5j], 40, 1, MOSTLY_THE_FIRST, lambda z: np.exp(0.85j) * z),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", HARD_DRIFTS)
def test_a_drift_that_leaves_the_shots_near_a_cluster_is_refused(name, seed):
    centres, count, samples, states, drift = HARD_DRIFTS[name]
    labels = np.arange(count) % len(centres)
    method = kr.Mixture() if samples == 1 else kr.ShrinkageDiscriminant()
    model = method.fit(kr.Records.from_arrays(blobs(centres, labels, seed, samples), labels))
    shots = blobs(centres, states, seed + 10, samples)
    assert np.mean(model.predict(shots) == states.astype(str)) > 0.85
    with pytest.raises(kr.InputError, match="refit"):
        model.predict(drift(shots))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("centres", [[-2.5, 2.5], [-8, -3, 3, 8]])
def test_a_weaker_drive_under_the_same_noise_is_refused(centres, seed):
    labels = np.arange(500) % len(centres)
    train = kr.Records.from_arrays(blobs(centres, labels[:60], seed, 25), labels[:60])
    model = kr.ShrinkageDiscriminant().fit(train)
    with pytest.raises(kr.InputError, match="refit"):
        model.predict(blobs(0.4 * np.array(centres), labels, seed + 10, 25))


@pytest.mark.parametrize("seed", range(3))
def test_a_slight_turn_that_carries_far_states_along_their_boundary_is_labelled(seed):
    labels, centres = np.arange(600) % 2, [30, 38]
    model = kr.ShrinkageDiscriminant().fit(kr.Records.from_arrays(blobs(centres, labels, seed, 25), labels))
    assert np.mean(model.predict(np.exp(0.12j) * blobs(centres, labels, seed + 10, 25)) == labels.astype(str)) > 0.99


@pytest.mark.parametrize("seed", range(3))
def test_one_state_is_labelled_with_the_leaked_level_that_it_had_in_training(seed):
    labels, centres = np.arange(600) % 2, [3, -3, -3 + 9j]
    levels = labels * (1 + (np.arange(600) % 10 == 1))
    model = kr.Mixture().fit(kr.Records.from_arrays(blobs(centres, levels, seed), labels))
    assert np.mean(model.predict(blobs(centres, levels[labels == 1], seed + 10)) == "1") > 0.97


def test_a_neighbours_pull_does_not_excuse_a_turn():
    model = on_line(np.array(list(np.ndindex(2, 2, 2))), pull=-0.6, noise=1.0)
    shots = line(400, seed=4, pull=-0.6, noise=1.0).traces @ [1, 1j]
    model.predict(shots)
    with pytest.raises(kr.InputError, match="refit"):
        model.predict(np.exp(0.35j) * shots)


def test_joint_states_that_pull_a_qubits_states_together_are_labelled():
    every = np.array(list(np.ndindex(2, 2, 2)))
    model = on_line(every, pull=-1.0, noise=1.0)
    for pair in ([[0, 1, 0], [1, 0, 1]], [[0, 0, 0], [1, 1, 1]]):
        labels = np.resize(pair, (400, 3))
        shots = line(400, seed=5, labels=labels, pull=-1.0, noise=1.0)
        assert np.mean(model.predict(shots.traces) == labels.astype(str)) > 0.8


def test_the_evidence_for_a_drift_is_that_of_gaussian_means():
    labels = np.arange(4000) % 2
    points = np.random.default_rng(0).normal(size=(4000, 2)) + np.outer(labels, [40, 0]) + [0.5, -0.3]
    centres, counts = np.array([[0.0, 0], [40, 0]]), np.array([20.0, 50])
    clusters = Clusters(np.array([1, 0]), np.eye(2), centres, counts, np.ones(2), np.zeros(1))
    prior = 0.4 * np.kron(np.ones((2, 2)), np.eye(2))
    unmoved, shifted = clusters.fitted(points, [clusters.unmoved, clusters.unmoved._replace(drift_prior=prior)])
    offsets = (np.array([points[labels == k].mean(axis=0) for k in range(2)]) - centres).ravel()
    chance = np.diag(np.repeat(1 / counts + 1 / 2000 + 0.1**2, 2))
    with_drift, without = (multivariate_normal(cov=chance + each).logpdf(offsets) for each in (prior, 0))
    assert shifted.log_evidence - unmoved.log_evidence == pytest.approx(with_drift - without, rel=0.05)
    np.testing.assert_allclose(shifted.moves.ravel(), prior @ np.linalg.solve(chance + prior, offsets), atol=0.01)


def test_a_model_of_few_faint_shots_rarely_refuses_a_small_batch():
    labels = np.arange(240) % 2
    labelled = 0
    for seed in range(15):
        shots = np.random.default_rng(seed).normal(size=(240, 25, 2)) @ [1, 1j] + 0.5 * labels[:, None]
        model = kr.ShrinkageDiscriminant().fit(kr.Records.from_arrays(shots[:40], labels[:40]))
        for batch in np.split(shots[40:], 10):
            with suppress(kr.InputError):
                labelled += len(model.predict(batch))
    assert labelled > 0.99 * 15 * 200
