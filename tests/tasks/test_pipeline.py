"""What holds for every kind of run alike."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from lab import NAMED, lab_records, line, random_levels
from sklearn.metrics import balanced_accuracy_score, log_loss

import kerr_readout as kr
from kerr_readout.errors import IntegrationError

pytestmark = pytest.mark.usefixtures("short_searches")
QUICK = {"reservoir": kr.KerrReservoir.random(2), "solver": "fused"}
SMALL_DESIGN = kr.DesignSettings(nodes=1, steps=2, solver="fused")


def points(count, seed=0):
    labels = np.arange(count) % 2
    return kr.Records.from_arrays(np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j] + 3 * labels, labels)


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_bytes())


def page(folder):
    return " ".join(Path(folder, "report.html").read_text(encoding="utf-8").split())


def in_blocks_with_drift():
    shots = line(400, labels=np.column_stack([random_levels(400, 2), np.arange(400) // 200]))
    wave = 200 * np.exp(2j * np.pi * 0.15 * np.arange(120))
    return replace(shots, traces=shots.traces + np.linspace(-1, 1, 400)[:, None, None] * wave[:, None].view(float))


def without_signal():
    """Each test shot has a near double with the other label for the last qubit, so no method can even be lucky."""
    shots = line(400)
    shots.traces[3::4], shots.labels[3::4] = shots.traces[1::4] + 1, shots.labels[1::4] ^ [0, 0, 1]
    return shots


def with_glitches():
    shots = line(400)
    shots.traces[[4, 7], 50] = 1e6
    return shots


@pytest.mark.parametrize(
    ("make", "words", "is_shared"),
    [
        (without_signal, "better than chance", False),
        (lambda: line(400, tones=[*NAMED[:2], "77.5MHz"]), "not at the tone", False),
        (lambda: replace(line(400), traces=line(400).traces.clip(-700, 700)), "clipped", True),
        (with_glitches, "training shots have glitches", True),
        (with_glitches, "test shots have glitches", True),
    ],
)
@pytest.mark.slow
def test_whatever_one_qubit_is_warned_of_so_is_that_qubit_on_a_feedline(make, words, is_shared):
    shots = make()
    alone, tone = shots.qubit(2), shots.tones[2]
    one = kr.compare(alone[::2], alone[1::2], baselines=["iq"], intermediate_frequency=tone, **QUICK)
    several = kr.compare(shots[::2], shots[1::2], baselines=["iq"], **QUICK)
    assert words in " ".join(one.remarks)
    assert [words in " ".join(qubit.remarks) for qubit in several.qubits.values()] == [is_shared, is_shared, True]
    (remark,) = (remark for remark in several.remarks if words in remark)
    assert remark.startswith("q2: ") != is_shared


def test_a_drift_between_one_qubits_blocks_is_refused_on_a_feedline_too():
    with pytest.raises(kr.InputError, match="recorded in blocks"):
        kr.compare(in_blocks_with_drift(), baselines=["iq"], **QUICK)


@pytest.mark.parametrize("make", [points, lab_records, line], ids=["points", "traces", "feedline"])
@pytest.mark.usefixtures("undrawn")
def test_each_qubit_has_its_figures_and_they_are_those_of_the_saved_model(make, tmp_path):
    shots = make(500)[np.r_[0:300, 300:500:2, 301:500:14]]
    train, test = shots[:200], shots[200:]
    result = kr.compare(train, test, baselines=["iq"], out=tmp_path, solver="fused")
    labels = test.labels.reshape(len(test), -1)
    probabilities = kr.load_readout(tmp_path / "model.safetensors").predict_proba(test.traces)
    found = metrics(tmp_path)["qubits"]
    assert list(found) == [f"q{index}" for index in range(labels.shape[1])]
    for entry, own, truth in zip(
        found.values(), probabilities.reshape(*labels.shape, 2).swapaxes(0, 1), labels.T, strict=True
    ):
        assert entry["main"] == ("iq" if make is points else "reservoir")
        assert entry["fidelity"] == pytest.approx(balanced_accuracy_score(truth, own.argmax(axis=1)))
        assert entry["log_loss"] == pytest.approx(log_loss(truth, own), rel=1e-4)
        assert entry["interval"][0] < entry["fidelity"] <= entry["interval"][1]
    assert result.remarks == []


@pytest.mark.parametrize("make", [points, lab_records, line], ids=["points", "traces", "feedline"])
def test_training_shots_among_the_test_shots_are_left_out(make):
    shots = make(200)
    result = kr.compare(shots[:100], shots[40:], baselines=["iq"], solver="fused")
    assert [remark[:38] for remark in result.remarks] == ["60 of 160 shots are copies of training"]
    assert result.scores["iq"].shots == 100
    with pytest.warns(UserWarning, match="100 of these 200 shots shaped"):
        assert kr.score(result.methods["iq"], shots).fidelity == result.scores["iq"].fidelity


def test_points_that_recur_by_chance_are_not_called_training_shots():
    coarse = [replace(shots, traces=(8 * shots.traces).round()) for shots in (points(2000), points(2000, 1))]
    result = kr.compare(*coarse)
    assert result.remarks == []
    again = kr.compare(coarse[1][:100], coarse[1][100:], result.methods["iq"], baselines=[])
    assert again.scores["stored_head"].shots == 1900
    with pytest.raises(kr.InputError, match="equal those by chance"):
        kr.score(result.methods["iq"], coarse[0])


def test_a_bad_test_shot_is_named_even_if_a_bad_training_shot_has_its_number():
    train, test = lab_records(100), lab_records(100, seed=1)
    train.traces[5, 9] = test.traces[5, 9] = 1e6
    assert "1 test shots have glitches" in " ".join(kr.compare(train, test, baselines=[], **QUICK).remarks)


def test_a_design_is_not_validated_on_its_training_shots():
    with pytest.raises(kr.InputError, match="copies of training"):
        kr.design_readout(lab_records(100), lab_records(100), SMALL_DESIGN)


def test_two_samples_are_read_by_every_method_that_can():
    labels = np.arange(600) % 2
    traces = np.random.default_rng(0).normal(size=(600, 2, 2)) + 1.5 * labels[:, None, None]
    result = kr.compare(kr.Records.from_arrays(traces, labels), train_shots=300, solver="fused")
    assert set(result.left_out) == {"twin", "taught", "taught_filter", "analytic", "limit"}
    assert min(score.fidelity for score in result.scores.values()) > 0.88


@pytest.mark.parametrize("make", [lab_records, line], ids=["traces", "feedline"])
def test_a_network_that_cannot_be_integrated_is_left_out_and_the_others_run(make, tmp_path):
    wild = kr.KerrReservoir.random(1, mu=1e5)
    result = kr.compare(make(100), make(200, seed=1), wild, baselines=["lda", "iq"], solver="fused", out=tmp_path)
    assert (result.main, list(result.left_out)) == ("iq", ["reservoir"])
    assert re.match("Kerr reservoir was left out. (q0: )?The reservoir cannot be integrated", result.remarks[0])
    assert metrics(tmp_path)["qubits"]["q0"]["fidelity"] > 0.9


def test_a_network_that_fails_on_the_test_shots_alone_is_left_out_too(monkeypatch):
    def too_fast(readout, conditioned):
        raise IntegrationError("The reservoir cannot be integrated.")

    monkeypatch.setattr(kr.Readout, "conditioned_scores", too_fast)
    result = kr.compare(lab_records(60), lab_records(60, seed=1), baselines=["iq"], **QUICK)
    assert (list(result.scores), list(result.left_out)) == (["iq"], ["reservoir"])
    assert result.scores["iq"].shots == 60


def test_a_method_that_was_asked_for_and_cannot_apply_gets_a_warning():
    assert "no time axis" in kr.compare(points(100), points(100, 1)).left_out["lda"]
    (remark,) = kr.compare(points(100), points(100, 1), baselines=["iq", "lda"]).remarks
    assert remark.startswith("Shrinkage LDA was left out. These are integrated points")
    with pytest.raises(kr.InputError, match="No method can read"):
        kr.compare(points(100), points(100, 1), baselines=["lda"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "make", "title"),
    [("twin", lab_records, "Twin"), ("lda", line, "Shrinkage LDA"), ("iq", points, "IQ discriminant")],
)
def test_a_stored_model_keeps_its_own_name_and_its_own_shots_out_of_the_test(kind, make, title, tmp_path):
    shots = make(400)
    stored = kr.compare(shots[:100], shots[100:120], baselines=[kind], **QUICK).methods[kind]
    result = kr.compare(shots[100:200], shots[np.r_[:30, 200:400]], stored, baselines=["boxcar"], out=tmp_path)
    assert (result.stored_shots, result.scores["stored_head"].shots) == (30, 200)
    assert f"{title}, refitted" in page(tmp_path)
    assert not re.search(r"(Kerr|[Tt]he) reservoir|Reservoir", page(tmp_path))


def test_each_fold_designs_its_network_as_the_saved_one_was(monkeypatch):
    asked = []

    def tailor(train, settings, **_):
        asked.append(settings)
        return kr.fit_readout(train, kr.KerrReservoir.random(1), solver="fused")

    monkeypatch.setattr("kerr_readout.design.network.search.tailor_readout", tailor)
    kr.compare(lab_records(60), None, replace(SMALL_DESIGN, starts=4), baselines=[])
    assert [settings.starts for settings in asked] == 6 * [4]


@pytest.mark.slow
def test_each_twin_of_a_feedline_gets_the_check_up_of_a_lone_one(tmp_path):
    def shots(count, seed):
        found = line(count, seed, noise=1.2)
        # Some shots have interference about the last qubit's tone, each at a frequency of its own.
        random = np.random.default_rng(seed)
        waves = 900 * np.exp(2j * np.pi * random.uniform(0.13, 0.17, (count, 1)) * np.arange(120))
        is_hit = random.random(count) < 0.15
        return replace(found, traces=found.traces + is_hit[:, None, None] * waves[..., None].view(float))

    kr.compare(shots(60, 0), shots(600, 1), baselines=["twin"], out=tmp_path, **QUICK)
    described = {name: qubit["device"]["described"] for name, qubit in metrics(tmp_path)["qubits"].items()}
    assert (described["q0"], described["q2"]) == (True, False)
    assert page(tmp_path).count("Errors: ") == sum(described.values())
    assert "q2: The twin does not describe this device" in page(tmp_path)


def test_a_run_replaces_the_earlier_runs_baselines_and_names_files_that_are_not_its_own(tmp_path):
    kr.compare(points(100), points(100, 1), out=tmp_path)
    (tmp_path / "baselines/mine.safetensors").write_text("mine")
    result = kr.compare(points(100), points(100, 1), baselines=["iq"], out=tmp_path)
    assert sorted(path.stem for path in (tmp_path / "baselines").iterdir()) == ["iq", "mine"]
    assert result.remarks == ["The folder also has baselines/mine.safetensors, which this run did not write."]


def test_every_state_is_among_the_kept_shots_of_a_sorted_file():
    test = points(12_000, 1)
    result = kr.compare(points(100), test[np.argsort(test.labels, kind="stable")])
    assert sum(shots.counts for shots, _ in result.qubits["q0"].held_out).tolist() == [2000, 2000]


class LastBit:
    def fit(self, train):
        pass

    def predict_proba(self, traces):
        return np.eye(2)[traces[:, 0, 0].astype(int) % 2]


def test_a_twin_that_another_method_clearly_beats_gives_no_parameters(tmp_path):
    shots = lab_records(1500, noise=3)
    # The label is written where no physical model would look.
    shots = replace(shots, traces=2 * (shots.traces // 2) + shots.labels[:, None, None])
    kr.compare(shots[:300], shots[300:], baselines=["twin", LastBit], out=tmp_path, **QUICK)
    above_the_limit, ahead = metrics(tmp_path)["device"]["doubts"]
    assert re.fullmatch("LastBit reads .* more than the twin holds possible", above_the_limit)
    assert re.fullmatch("LastBit reads .* more of the same shots right", ahead)


@pytest.mark.parametrize("baselines", [["boxcar", "per_state", "iq", "lda"], ["lda", "twin"]], ids=["filters", "twin"])
def test_the_test_shots_do_not_choose_the_recommended_method(baselines):
    train = lab_records(60, noise=5)
    runs = [kr.compare(train, lab_records(60, noise=5, seed=seed), baselines=baselines, **QUICK) for seed in (1, 2, 3)]
    assert len({max(run.scores, key=lambda name, run=run: run.scores[name].fidelity) for run in runs}) > 1
    assert len({(run.recommended, run.advises_tailoring) for run in runs}) == 1


def test_a_users_method_is_recommended_if_it_leads_in_folds_of_the_training_shots():
    class ByPower:
        def fit(self, train):
            self.cut = train.traces.var(axis=(1, 2)).mean()

        def predict_proba(self, traces):
            return np.eye(2)[(traces.var(axis=(1, 2)) > self.cut).astype(int)]

    labels = np.arange(400) % 2
    shots = kr.Records.from_arrays(np.random.default_rng(0).normal(size=(400, 60)) * (1 + labels[:, None]), labels)
    result = kr.compare(
        shots[:200], shots[200:], kr.KerrReservoir.random(1), baselines=["lda", ByPower], solver="fused"
    )
    assert result.recommended == "ByPower"


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_state_of_a_feedline_stops_no_seed(seed):
    labels = random_levels(600, 3)
    labels[[5, 200, 411], 1] = 2
    result = kr.compare(line(600, labels=labels, samples=40), baselines=["iq"], train_shots=300, seed=seed, **QUICK)
    assert result.qubits["q1"].score.counts[2] in (1, 2)


@pytest.mark.parametrize("count", [150, 400], ids=["cross-validated", "split"])
@pytest.mark.parametrize("samples", [1, 30], ids=["points", "traces"])
def test_a_buffer_that_was_saved_again_does_not_flatter_the_score(count, samples, tmp_path):
    labels = np.arange(count) % 2
    traces = np.random.default_rng(0).normal(size=(count, samples, 2)) @ [1, 1j] + labels[:, None] / samples**0.5
    results = []
    for times in (1, 2):
        np.savez(tmp_path / "shots.npz", records=np.tile(traces, (times, 1)).squeeze(), labels=np.tile(labels, times))
        results.append(kr.compare(tmp_path / "shots.npz", baselines=["iq"], **QUICK))
    once, twice = (result.scores["iq"] for result in results)
    assert (twice.shots, twice.fidelity) == (once.shots, once.fidelity)
    assert f"{count} of {2 * count} shots are copies" in " ".join(results[1].remarks)
