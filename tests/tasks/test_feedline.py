import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from lab import NAMED, TONES, line, random_levels

import kerr_readout as kr
from kerr_readout.methods.crosstalk import cross_fidelity
from kerr_readout.methods.score import fidelity_on

pytestmark = pytest.mark.usefixtures("short_searches")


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


@pytest.mark.slow
def test_correlated_preparations_teach_no_false_crosstalk():
    labels = random_levels(600, 3)
    labels[:500, 1] = labels[:500, 0]
    test = line(3000, 1, noise=4)
    even, skewed = (compared(line(600, labels=each, noise=4), test).scores["per_state"] for each in (None, labels))
    assert skewed.fidelity > even.fidelity - 0.012


WITH_TWIN = ["per_state", "twin"]
REAL = {"real": True, "cycles": (0.08, 0.2, 0.33), "noise": 1.2}


# A twin is slow to fit, so it is left out where only the naming of the tones differs.
@pytest.mark.parametrize(
    ("options", "baselines"),
    [
        ({"tones": "auto"}, ["per_state"]),
        ({"levels": 3, "noise": 0.6}, WITH_TWIN),
        (REAL | {"tones": ["40MHz", "100MHz", "165MHz"]}, WITH_TWIN),
        ({"cycles": (0.05, 0.086), "tones": ["25MHz", "43MHz"]}, WITH_TWIN),
        ({"tones": ["100MHz", "-25MHz", "-75MHz"]}, ["per_state"]),  # I − iQ
        ({"tones": ["400MHz", "525MHz", "1075MHz"]}, ["per_state"]),  # undersampled
        (REAL | {"tones": ["460MHz", "600MHz", "335MHz"]}, ["per_state"]),
    ],
)
@pytest.mark.slow
def test_every_kind_of_line_is_read(options, baselines):
    result = compared(line(300, **options), line(600, 1, **options), baselines)
    assert min(score.fidelity for score in result.scores.values()) > 0.93
    assert result.remarks == []


@pytest.mark.parametrize(
    ("tones", "words"),
    [(NAMED[:2], "3"), (["-100MHz", "25MHz", "525MHz"], "the same once sampled"), (["25MHz"] * 3, "the same")],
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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "named"),
    [
        (lambda y: y[:, [0, 0, 2]], "q0, q1"),
        (lambda y: np.column_stack([y[:, 0], y[:, 1], 1 - y[:, 0]]), "q0, q2"),
        (lambda y: np.eye(3, dtype=int)[np.arange(len(y)) % 3], "q0, q1, q2"),
        (lambda y: np.vstack([y[:6], y[6:, [0, 0, 2]]]), "q0, q1"),
    ],
    ids=["alike", "opposite", "one excited at a time", "nearly alike"],
)
def test_labels_that_go_together_are_named_and_teach_no_crosstalk(pattern, named):
    labels = pattern(random_levels(400, 3))
    result = compared(line(400, labels=labels, pull=0.8), line(400, 1, labels=labels, pull=0.8))
    assert [remark.partition(" (nearly) always")[0].rpartition("labels of ")[2] for remark in result.remarks] == [named]
    causes = result.methods["per_state"].crosstalk.reshape(3, -1).any(axis=1)
    assert not any(causes[int(name[1])] for name in named.split(", "))


def test_a_qubit_that_is_prepared_on_its_own_still_teaches_crosstalk_beside_ones_that_are_not():
    labels = random_levels(600, 3)[:, [0, 0, 2]]
    crosstalk = (
        compared(line(600, labels=labels, pull=0.8), line(60, 1, labels=labels[:60])).methods["per_state"].crosstalk
    )
    assert abs(crosstalk[4:, :2]).min() > 0.1


def test_folds_do_not_learn_from_their_held_out_shots():
    noise = np.random.default_rng(0).normal(size=(80, 90, 2))
    shots = kr.FeedlineRecords.from_arrays(noise, random_levels(80, 2), "2ns", NAMED[:2])
    result = compared(shots, None, ["lda", "matched"])
    assert result.scores["lda"].shots == 80
    assert max(score.fidelity for score in result.scores.values()) < 0.6
    assert not any("shaped the model" in remark for remark in result.remarks)


@pytest.fixture(scope="module")
def model():
    return compared(line(300), line(60, 1)).methods["per_state"]


def reordered(shots, order):
    return replace(shots, labels=shots.labels[:, order], tones=[shots.tones[index] for index in order])


def test_qubits_are_matched_by_their_tones_in_a_refit_a_score_and_a_comparison(model, tmp_path):
    model.save(tmp_path / "model")
    loaded, test = kr.load_readout(tmp_path / "model"), line(600, 2)
    shuffled = reordered(test, [2, 0, 1])
    straight, turned = (kr.refit_readout(loaded, shots[:32]) for shots in (test, shuffled))
    np.testing.assert_allclose(turned.predict_proba(test.traces), straight.predict_proba(test.traces))
    with pytest.raises(kr.InputError, match="fitted on all of these"):
        kr.score(loaded.qubits[2], line(300).qubit(2))
    assert kr.score(loaded, shuffled).fidelity == kr.score(loaded, test).fidelity > 0.95
    assert compared(line(100), shuffled).scores["per_state"].fidelity > 0.95
    assert kr.compare(shuffled[:60], shuffled[60:], loaded, baselines=["iq"]).scores["reservoir"].fidelity > 0.95


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"tones": "auto"}, "never moves a qubit"),
        ({"tones": NAMED}, "never moves a qubit"),
        ({"tones": ["60MHz", *NAMED[:2]]}, "has moved"),
    ],
)
def test_a_refit_refuses_labels_at_another_tone(model, changes, words):
    with pytest.raises(kr.InputError, match=words):
        kr.refit_readout(model, replace(reordered(line(48, 2), [2, 0, 1]), **changes))


def test_a_refit_keeps_mirrored_tones_apart():
    # Each qubit's tone is the other's image, and the first one's signal is the weaker.
    def shots(count, seed, labels=None):
        random = np.random.default_rng(seed)
        labels = random_levels(count, 2, seed=seed) if labels is None else labels
        waves = np.exp(2j * np.pi * np.outer([0.1, -0.1], np.arange(100))) * [[1], [6]]
        traces = np.exp(0.7j * (2 * labels - 1)) @ waves + random.normal(0, 2, (count, 100, 2)) @ [1, 1j]
        return kr.FeedlineRecords.from_arrays(traces, labels, "2ns", ["50MHz", "-50MHz"])

    fitted = compared(shots(300, 0), shots(60, 1)).methods["per_state"]
    leaning = np.repeat([[0, 0], [1, 1], [0, 1], [1, 0]], [12, 12, 4, 4], axis=0)[
        np.random.default_rng(0).permutation(32)
    ]
    assert kr.score(kr.refit_readout(fitted, shots(32, 2, leaning)), shots(600, 3)).qubits[0].fidelity > 0.97


def test_stated_tones_are_stored_so_that_mirrored_ones_are_not_swapped(tmp_path):
    # Recorded as I − iQ, each tone lies where the other is stated to be.
    train, test = (line(300, seed, cycles=(-0.1, 0.1), tones=["50MHz", "-50MHz"]) for seed in (0, 1))
    compared(train, test).methods["per_state"].save(tmp_path / "model")
    assert kr.score(kr.load_readout(tmp_path / "model"), test).fidelity > 0.95


@pytest.mark.slow
def test_each_qubits_network_is_tailored_to_its_own_tone():
    design = kr.DesignSettings(nodes=1, steps=2, solver="fused")
    two = {"cycles": TONES[:2], "tones": NAMED[:2], "samples": 40, "noise": 0.7}
    result = kr.compare(line(100, **two), line(200, 1, **two), design, baselines=["twin"])
    assert min(qubit.fidelity for qubit in result.scores["reservoir"].qubits) > 0.8


@pytest.mark.parametrize(
    ("axis", "way_out", "keys"),
    [
        ("amplitude", "data.setting=0", {"setting": 0}),
        ("round", "data.round=0", {"round": 0}),
        ("qubit", "settings in data.axes", {"axes": {"qubit": "setting"}, "setting": 0}),
    ],
)
def test_a_feedline_is_fitted_at_one_setting_and_round(axis, way_out, keys):
    shots = line(500)
    traces, labels = shots.traces @ [1, 1j], ["".join(map(str, row)) for row in shots.labels]
    file = xr.Dataset({"records": ((axis, "shot", "time"), [traces] * 2), "labels": ("shot", labels)}, {axis: [0, 1]})
    options = {"tones": NAMED, "dt": "2ns", "baselines": ["iq"], "solver": "fused"}
    with pytest.raises(kr.InputError, match=way_out):
        kr.compare(file, **options)
    assert kr.compare(file, **options, **keys).scores["iq"].fidelity > 0.95
