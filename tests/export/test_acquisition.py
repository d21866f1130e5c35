"""The acquisition scripts' order of preparations, and their file. tests/vendors runs the scripts themselves."""

import ast
import csv
import json
import re
import runpy
import warnings
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab import TONES, feedline_shots, lab_shots, random_levels

import kerr_readout as kr
from kerr_readout.export.controllers import CONTROLLERS
from kerr_readout.export.controllers.acquire import round_of_states

DATA = Path(__file__).parents[1] / "stored"
FACTS = {"unit": "full scale", "scale": 1, "count": 2**-11, "delay": 2e-7, "tone": 5e7, "demodulated": False}


@given(st.integers(1, 15), st.integers(2, 4))
def test_any_two_qubits_take_every_pair_of_states_equally_often(qubits, states):
    rows = round_of_states(qubits, states)
    assert rows.shape[1] == qubits
    for group in combinations(rows.T, min(qubits, 2)):
        counts = np.unique(np.transpose(group), axis=0, return_counts=True)[1]
        assert (len(counts), len(set(counts))) == (states ** len(group), 1)


@pytest.mark.parametrize("target", CONTROLLERS)
def test_names_stay_text_in_the_script(target, tmp_path):
    names = ['a"]\nimport os', "ф'\\", "{{ 7 * 7 }}"]
    kr.acquisition_script(target, tmp_path, qubits=names, states=names[:2])
    statements = ast.parse((tmp_path / "acquire.py").read_text()).body
    values = {each.targets[0].id: each.value for each in statements if isinstance(each, ast.Assign)}
    assert (ast.literal_eval(values["QUBITS"]), ast.literal_eval(values["STATES"])) == (names, names[:2])


def test_the_command_names_what_is_wrong_and_spares_an_edited_script(command):
    arguments = "acquire", "target=qick", "out=here", "qubits=[01,q-2]", "states=[0,1]"
    assert "takes 12 shots of 2 qubit(s)" in command(*arguments, "shots=9").out
    assert "QUBITS = ['01', 'q-2']" in Path("here/acquire.py").read_text()
    Path("here/acquire.py").write_text("mine")
    for more, words in (
        (arguments[1:], "has your changes"),
        ((), "target is needed"),
        (("target=opx",), "must be one of qua"),
        (("target=qua", "states=[g]"), "2 or more different names"),
        (("target=qua", "qubits=[a,a]"), "different names"),
        (("target=qua", "shots=0"), "shots must be 1 or more"),
    ):
        result = command("acquire", *more)
        assert (result.code, words in result.err) == (2, True), result.err


def saved(folder, labels, traces, facts, qubits=None):
    """Through a script's own code. Qblox's needs no package of the vendor's."""
    kr.acquisition_script("qblox", folder, qubits=qubits or [f"r{index}" for index in range(len(facts))])
    save = runpy.run_path(str(folder / "acquire.py"))["_save"]
    save(folder / "shots.npz", labels, [own / 2**13 for own in traces], [2e-9] * len(traces), facts)
    return folder / "shots.npz"


def one_qubit(folder, shots=200, seed=0, **changes):
    traces, labels = lab_shots(shots, samples=60, noise=2, tone=0.1, seed=seed)
    return saved(folder, labels[:, None], [traces], [FACTS | changes])


def test_the_model_keeps_the_files_facts_and_the_export_uses_them(tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        shots = kr.read_records(one_qubit(tmp_path))
        kr.PerStateFilter().fit(shots).save(tmp_path / "model")
        model = kr.load_readout(tmp_path / "model")
        kr.export_model(model, "qblox", tmp_path / "weights")
    assert (model.states, model.dt, model.frontend.cycles) == (("g", "e"), 2e-9, pytest.approx(0.1, abs=1e-12))
    assert runpy.run_path(str(tmp_path / "weights/load_weights.py"))["delay_ns"]("r0") == 200
    assert "100.000% of the labels agree" in kr.export_model(model, "c", tmp_path / "c", shots=shots)
    with pytest.raises(kr.InputError, match="taken on Qblox"):
        kr.export_model(model, "shfqa", tmp_path / "other")
    with pytest.raises(kr.InputError, match="but the shots state"):
        kr.export_model(model, "c", tmp_path / "c", volts_per_count=0.001)

    later = kr.read_records(one_qubit(tmp_path / "later", seed=1, delay=3e-7))
    assert kr.refit_readout(model, later).calibration.acquisition.delay == 3e-7
    joined = kr.Records.concatenate([shots, later]).acquisition
    assert (joined.delay, joined.tone) == (None, 5e7)


def test_a_refit_to_shots_that_state_nothing_makes_the_export_ask(tmp_path):
    model = kr.PerStateFilter().fit(kr.read_records(one_qubit(tmp_path)))
    later = kr.read_records(one_qubit(tmp_path / "later", seed=1))
    refitted = kr.refit_readout(model, kr.Records(later.traces, later.labels, later.states, later.dt, "s"))
    with pytest.raises(kr.InputError, match=r"needs acquisition\.scale, acquisition\.demodulated"):
        kr.export_model(refitted, "qblox", tmp_path / "weights")


@pytest.mark.parametrize(("change", "words"), [({"delay": 2.04e-7}, "204 ns"), ({"tone": 5.001e7}, "50.01 MHz")])
def test_shots_of_another_stated_set_up_get_a_warning(change, words, tmp_path):
    model = kr.PerStateFilter().fit(kr.read_records(one_qubit(tmp_path)))
    with warnings.catch_warnings(action="error", category=UserWarning):
        kr.label_file(model, one_qubit(tmp_path / "same", seed=1), tmp_path / "same.csv")
        kr.label_file(model, one_qubit(tmp_path / "unstated", seed=1, delay=None), tmp_path / "unstated.csv")
    other = one_qubit(tmp_path / "other", seed=1, **change)
    with pytest.warns(UserWarning, match=f"These shots are r0 on Qblox.*{words}"):
        kr.label_file(model, other, tmp_path / "other.csv")
    with pytest.warns(UserWarning, match=f"These shots are r0 on Qblox.*{words}"):
        kr.score(model, kr.read_records(other))


@pytest.mark.usefixtures("short_searches")
def test_a_feedline_names_the_qubit_whose_set_up_has_changed(tmp_path):
    def line(name, seed, delays):
        labels = random_levels(120, 3, seed=seed)
        facts = [FACTS | {"tone": tone / 2e-9, "delay": delay} for tone, delay in zip(TONES, delays, strict=True)]
        return kr.read_records(saved(tmp_path / name, labels, [feedline_shots(labels, TONES, seed=seed)], facts))

    first = line("first", 0, [2e-7] * 3)
    model = kr.compare(first[:80], first[80:], baselines=["iq"], solver="fused").methods["iq"]
    with pytest.warns(UserWarning, match="These shots are r1 on Qblox.*300 ns") as caught:
        kr.score(model, line("later", 1, [2e-7, 3e-7, 2e-7]))
    assert len(caught) == 1


# Numbering them by their places would give each of these a neighbour's name.
LINE_NAMES = ["q1", "q2", "q0"]


def named_line(folder, labels):
    facts = [FACTS | {"tone": tone / 2e-9} for tone in TONES]
    return saved(folder, labels, [feedline_shots(labels, TONES)], facts, LINE_NAMES)


@pytest.mark.usefixtures("short_searches", "undrawn")
def test_a_feedlines_qubits_keep_the_labs_names(command, tmp_path):
    labels = random_levels(160, 3)
    path = named_line(tmp_path / "line", labels)
    keys = "baselines=[iq]", "data.uncorrected=[iq]", "solver=fused", "data.train_shots=100", "hydra.run.dir=run"
    assert "Tones: q1 -100 MHz, q2" in command("train", f"data.path={path}", *keys).out
    assert list(json.loads(Path("run/metrics.json").read_bytes())["qubits"]) == LINE_NAMES

    kr.label_file(kr.load_readout("run/model.safetensors"), path, "labels.csv")
    with open("labels.csv", newline="") as file:
        is_excited = [row["label_q0"] == "e" for row in csv.DictReader(file)]
    assert np.mean(is_excited == labels[:, 2]) > 0.85

    line = kr.load_readout("run/baselines/iq.safetensors")
    kr.export_model(line, "qblox", "weights", qubit="q0")
    (entry,) = json.loads(Path("weights/weights.json").read_bytes())["qubits"]
    assert (entry["name"], entry["intermediate_frequency"]) == ("q0", pytest.approx(TONES[2] / 2e-9))
    kr.export_model(line, "c", "c")
    assert re.findall(r'"(q\d)": ', Path("c/README.md").read_text()) == LINE_NAMES


@pytest.mark.usefixtures("short_searches")
def test_a_feedlines_warnings_and_refits_keep_the_labs_names(tmp_path):
    labels = random_levels(160, 3)
    shots = kr.read_records(named_line(tmp_path / "line", labels))
    line = kr.compare(shots[:100], shots[100:], baselines=["iq"], solver="fused").methods["iq"]

    labels[:, 1] = labels[:, 0]
    traces = feedline_shots(labels, TONES, seed=1) / 2**13
    unnamed = kr.FeedlineRecords.from_arrays(traces, np.array(["g", "e"])[labels], "2ns", shots.tones)
    with pytest.warns(UserWarning, match="^q1, q2: The labels of q1, q2"):
        refitted = kr.refit_readout(line, unnamed)
    # The new shots do not say how they were taken, and the old ones' facts need not hold for them.
    with pytest.raises(kr.InputError, match=r"^q1: target=qblox needs acquisition\.scale"):
        kr.export_model(replace(refitted, crosstalk=0 * line.crosstalk), "qblox", tmp_path / "weights")


def test_a_file_with_one_name_for_two_qubits_is_refused(tmp_path):
    arrays = dict(np.load(named_line(tmp_path, random_levels(20, 3))))
    np.savez(tmp_path / "bad.npz", **arrays | {"description": str(arrays["description"]).replace('"q2"', '"q1"')})
    with pytest.raises(kr.InputError, match="two of its qubits have the same name"):
        kr.read_records(tmp_path / "bad.npz")


def test_qubits_with_traces_of_their_own_are_a_chip_and_others_a_feedline(tmp_path):
    labels = random_levels(60, 3)
    traces, facts = feedline_shots(labels, TONES), [FACTS | {"tone": tone / 2e-9} for tone in TONES]
    line = kr.read_records(saved(tmp_path / "line", labels, [traces], facts))
    np.testing.assert_array_equal(line.labels, labels)
    assert (line.tones[0], line.qubit(2).acquisition.channel) == ("-100000000.0Hz", "r2")
    chip = kr.read_records(path := saved(tmp_path / "chip", labels, [traces, traces[:, :50], traces.real], facts))
    assert {name: own.traces.shape[1:] for name, own in chip.items()} == {"r0": (120, 2), "r1": (50, 2), "r2": (120, 1)}
    np.testing.assert_array_equal(kr.read_records(path, qubit="r1").labels, labels[:, 1])


def test_version_1_still_opens_and_a_damaged_or_newer_file_is_named(tmp_path):
    shots = kr.read_records(DATA / "traces-v1.npz")
    assert (shots.traces.shape, shots.acquisition.describe()) == (
        (8, 25, 2),
        "r0 on QUA, counts, a delay of 188 ns, demodulated at 53 MHz",
    )
    arrays = dict(np.load(DATA / "traces-v1.npz"))
    text = str(arrays["description"])
    for changes, words in (
        ({"description": text.replace('"version": 1', '"version": 2')}, "newer version"),
        ({"description": text.replace('"iq"', '"qi"')}, "damaged: its acquisition.wiring"),
        ({"description": text[:-9]}, "damaged"),
        ({"labels": arrays["labels"] + 5}, "damaged"),
        ({"labels": arrays["labels"] - 1}, "damaged"),
        ({"labels": arrays["labels"][1:]}, "damaged"),
    ):
        np.savez(tmp_path / "bad.npz", **arrays | changes)
        with pytest.raises(kr.InputError, match=words):
            kr.read_records(tmp_path / "bad.npz")


def test_a_stored_model_keeps_its_acquisition():
    assert kr.load_readout(DATA / "acquired-v6.safetensors").calibration.acquisition.wiring == "iq"
    assert kr.load_readout(DATA / "lda-v2.safetensors").calibration.acquisition.controller is None


@pytest.mark.slow
@pytest.mark.usefixtures("short_searches", "undrawn")
def test_a_run_needs_no_key_but_the_path_and_each_method_keeps_the_facts(command, tmp_path):
    result = command("train", f"data.path={one_qubit(tmp_path, 500)}", "hydra.run.dir=run")
    assert "r0 on Qblox, full scale, a delay of 200 ns, with the tone at 50 MHz" in result.out
    for path in Path("run").rglob("*.safetensors"):
        assert kr.load_readout(path).calibration.acquisition.delay == 2e-7, path
    result = command("export", "model=run/baselines/lda.safetensors", "target=qblox", "out=w", "acquisition.delay=8ns")
    assert json.loads(Path("w/weights.json").read_bytes())["qubits"][0]["acquisition"]["delay"] == 8e-9
