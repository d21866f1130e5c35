import csv
import json
from pathlib import Path

import numpy as np
import pytest
from lab import feedline_shots, random_levels

import kerr_readout as kr
from kerr_readout.classifier.crosstalk import cross_fidelity
from kerr_readout.classifier.evaluation import fidelity_on

TONES, NAMED = (-0.2, 0.05, 0.15), ["-100MHz", "25MHz", "75MHz"]


def line(shots, seed=0, tones=NAMED, levels=2, labels=None, real=False, cycles=TONES, **options):
    labels = random_levels(shots, len(cycles), levels, seed) if labels is None else labels
    traces = feedline_shots(labels, cycles, seed=seed, **options)
    return kr.FeedlineRecords.from_arrays(traces.real if real else traces, labels, "2ns", tones)


def compared(train, test, baselines=("per_state",)):
    return kr.compare(train, test, baselines=baselines, solver="fused")


def test_cross_fidelity_is_zero_for_independent_qubits_and_one_for_a_copy():
    labels = np.array([[0, 0], [0, 1], [1, 0], [1, 1]] * 5)
    assert abs(cross_fidelity(labels, labels)[0, 1]) < 1e-12
    assert cross_fidelity(labels, labels[:, [1, 1]])[0, 1] == pytest.approx(1)


def test_neighbours_that_pull_each_other_are_corrected_for():
    train, test = line(600, pull=0.8, noise=3), line(3000, 1, pull=0.8, noise=3)
    model = compared(train, test).methods["per_state"]
    plain = kr.Feedline(model.qubits, 0 * model.crosstalk)
    assert fidelity_on(model, test) > fidelity_on(plain, test) + 0.01


def test_correlated_preparations_teach_no_false_crosstalk():
    labels = random_levels(600, 3)
    labels[:500, 1] = labels[:500, 0]
    test = line(3000, 1, noise=4)
    even, skewed = (compared(line(600, labels=each, noise=4), test).scores["per_state"] for each in (None, labels))
    assert skewed.fidelity > even.fidelity - 0.012


@pytest.mark.parametrize(
    "options",
    [
        {"tones": "auto"},
        {"levels": 3, "noise": 0.6},
        {"real": True, "cycles": (0.08, 0.2, 0.33), "tones": ["40MHz", "100MHz", "165MHz"], "noise": 1.2},
        {"cycles": (0.05, 0.086), "tones": ["25MHz", "43MHz"]},
        {"tones": ["100MHz", "-25MHz", "-75MHz"]},  # I − iQ
    ],
)
def test_every_kind_of_line_is_read(options):
    scores = compared(line(300, **options), line(600, 1, **options), ["per_state", "twin"]).scores
    assert min(score.fidelity for score in scores.values()) > 0.93


@pytest.mark.parametrize(
    ("tones", "words"), [(NAMED[:2], "3"), (["-100MHz", "25MHz", "275MHz"], "Nyquist"), (["25MHz"] * 3, "the same")]
)
def test_tones_that_cannot_be_right_are_refused(tones, words):
    with pytest.raises(kr.InputError, match=words):
        compared(line(100, tones=tones), line(50, 1, tones=tones))


def test_joint_labels_are_read_in_each_form(tmp_path):
    shots = line(64)
    strings = np.array(["".join(map(str, row)) for row in shots.labels])
    for labels, order in ((shots.labels, "left"), (strings, "left"), (np.array([s[::-1] for s in strings]), "right")):
        np.savez(tmp_path / "line.npz", records=shots.traces, labels=labels)
        found = kr.read_records(tmp_path / "line.npz", dt="2ns", tones=NAMED, bit_order=order)
        np.testing.assert_array_equal(found.labels, shots.labels)
    np.savez(tmp_path / "line.npz", **{name: shots.traces[strings == name] for name in np.unique(strings)})
    found = kr.read_records(tmp_path / "line.npz", dt="2ns", tones=NAMED)
    np.testing.assert_array_equal(found.labels, shots.labels[np.argsort(strings, kind="stable")])


def test_a_line_trains_predicts_streams_and_refits(command):
    shots, fresh = line(320), line(200, 1)
    np.savez("line.npz", records=shots.traces, labels=shots.labels)
    data = "data.path=line.npz", "data.dt=2ns", "data.tones=[-100MHz,25MHz,75MHz]"
    assert command("train", *data, "baselines=[iq]", "solver=fused", "hydra.run.dir=run").code == 0
    metrics = json.loads(Path("run/metrics.json").read_text(encoding="utf-8"))
    assert len(metrics["reservoir"]["qubits"]) == 3
    assert metrics["reservoir"]["fidelity"] == pytest.approx(
        np.prod([qubit["fidelity"] for qubit in metrics["reservoir"]["qubits"]]) ** (1 / 3)
    )
    model = kr.load_readout("run/model.safetensors")
    np.save("fresh.npy", fresh.traces)
    command("predict", "model=run/model.safetensors", "data.path=fresh.npy", "out=labels.csv")
    with open("labels.csv", newline="") as stream:
        written = [[row[f"label_q{qubit}"] for qubit in range(3)] for row in csv.DictReader(stream)]
    np.testing.assert_array_equal(written, model.predict(fresh.traces))
    stream = model.stream()
    for chunk in np.array_split(fresh.traces, 7, axis=1):
        stream.push(chunk)
    np.testing.assert_allclose(stream.decision, model.predict_proba(fresh.traces), atol=2e-3)

    turned = 1.4j * (fresh.traces[..., 0] + 1j * fresh.traces[..., 1])
    np.savez("drifted.npz", records=turned[:64], labels=fresh.labels[:64])
    assert command("refit", "model=run/model.safetensors", "data.path=drifted.npz", "out=new.safetensors").code == 0
    assert np.mean(kr.load_readout("new.safetensors").predict(turned[64:]).astype(int) == fresh.labels[64:]) > 0.93
