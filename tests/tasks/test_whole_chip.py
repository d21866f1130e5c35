"""A chip, a sweep, repeated measurements and mean traces, from the file to the report, the labels and the export."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from lab import lab_records, lab_shots
from points import by_state, measured_twice, points

import kerr_readout as kr

pytestmark = pytest.mark.usefixtures("short_searches")
REAL_DATA = Path(__file__).parents[3] / "shared" / "data"
# The distance between each qubit's blobs. One is weak, one is dead, and one has a name that must stay text.
DISTANCES = {"q7": 5.0, "<b>=B2": 3.0, "weak": 1.0, "dead": 0.0}


def save(path, values, dims, **coordinates):
    array = xr.DataArray(np.asarray(values), coordinates, dims)
    xr.Dataset({"I": array.real, "Q": array.imag}).to_netcdf(path, engine="scipy")
    return path


def chip_values(seed):
    return [by_state(600, seed=[seed, n], distance=distance, turn=n) for n, distance in enumerate(DISTANCES.values())]


def metrics(folder="run"):
    return json.loads(Path(folder, "metrics.json").read_bytes())


def run_printed(command, printed):
    line = next(line for line in printed.splitlines() if " model=" in line)
    words = shlex.split(line)
    name = next(name for name in ("predict", "export") if name in words[0] + words[1])
    return command(name, *(word for word in words if "=" in word))


@pytest.fixture
def chip_run(command):
    values = np.array([*chip_values(0), np.zeros((2, 600)), np.full((2, 600), np.nan)])
    save("chip.h5", values, ("qubit", "state", "n_runs"), qubit=[*DISTANCES, "silent", "lost"])
    result = command("train", "data.path=chip.h5", "hydra.run.dir=run", "data.qubit_frequency={q7:5GHz}")
    assert result.code == 0, result.err
    return result


def test_every_qubit_is_scored_or_marked_and_one_model_serves_them_all(chip_run, command):
    qubits = metrics()["qubits"]
    statuses = {name: entry["status"] for name, entry in qubits.items()}
    assert statuses == {
        "q7": "good",
        "<b>=B2": "good",
        "weak": "doubtful",
        "dead": "dead",
        "silent": "failed",
        "lost": "failed",
    }
    for name, distance in DISTANCES.items():
        assert qubits[name]["fidelity"] == pytest.approx(scipy.stats.norm.cdf(distance / 2), abs=0.05)
        assert sum(line.startswith(f"{name} ") for line in chip_run.out.splitlines()) == 1
    assert "NaN" in qubits["lost"]["reason"]
    assert [qubits[name]["blobs"]["effective_temperature"] is None for name in ("q7", "<b>=B2")] == [False, True]
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert ("<b>=B2" in page, "&lt;b&gt;=B2" in page, page.count("<img")) == (False, True, 2 + len(DISTANCES))

    labelled = run_printed(command, chip_run.out)
    assert labelled.code == 0, labelled.err
    labels, truth = pd.read_csv("run/labels.csv"), np.repeat([0, 1], 600)
    assert list(labels.columns[:4]) == [f"label_{name}" for name in DISTANCES]
    model = kr.load_readout("run/model.safetensors")
    with pytest.warns(UserWarning, match="dead read no better than chance"):
        expected = model.predict_proba({name: own.ravel() for name, own in zip(DISTANCES, chip_values(0), strict=True)})
    np.testing.assert_allclose(labels["p_<b>=B2_1"], expected["<b>=B2"][:, 1], rtol=1e-5)

    # The next day the qubits come in another order, turned and scaled, and one is missing.
    save("next.h5", 2j * np.array(chip_values(1)[1::-1]), ("qubit", "state", "n_runs"), qubit=["<b>=B2", "q7"])
    assert command("refit", "model=run/model.safetensors", "data.path=next.h5", "out=new.safetensors").code == 0
    refitted = kr.load_readout("new.safetensors")
    assert list(refitted.qubits) == list(DISTANCES)
    assert np.mean(refitted.predict({"q7": 2j * chip_values(2)[0].ravel()})["q7"].astype(int) == truth) > 0.98

    assert command("export", "model=run/model.safetensors", "target=qua", "acquisition.scale=100", "out=cuts").code == 0
    cuts = {entry["name"]: entry for entry in json.loads(Path("cuts/thresholds.json").read_bytes())["qubits"]}
    for name, values in zip(("q7", "<b>=B2"), chip_values(3), strict=False):
        angle, threshold = (cuts[name][key] for key in ("angle_degrees", "threshold"))
        assert [angle, threshold] == pytest.approx(
            [qubits[name]["points"][key] for key in ("angle_degrees", "threshold")]
        )
        is_above = (values.ravel() * np.exp(-1j * np.radians(angle))).real > threshold
        assert np.mean(is_above == truth) > scipy.stats.norm.cdf(DISTANCES[name] / 2) - 0.015


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_each_qubit_gets_its_own_c(tmp_path):
    shots = {name: points(800, n, distance=6).records for n, name in enumerate(["q1", "../q2"])}
    model = kr.compare(shots, train_shots=400).methods["mixture"]
    summary = kr.export_model(model, "c", tmp_path / "out", volts_per_count=0.01, shots=shots)
    assert sorted(path.parent.name for path in (tmp_path / "out").glob("*/model.c")) == ["___q2", "q1"]
    assert summary.count("% of the labels agree") == 2
    assert min(float(part.rpartition(" ")[2]) for part in summary.split("% of the labels")[:-1]) > 99
    kr.export_model(model, "c", tmp_path / "one", volts_per_count=0.01, qubit="q1", prefix="kr_q1")
    assert (tmp_path / "one/model.c").read_bytes() == (tmp_path / "out/q1/model.c").read_bytes()


def test_a_chosen_qubit_reads_as_it_does_on_the_chip_and_its_model_finds_it_again(tmp_path):
    path = save(tmp_path / "chip.h5", chip_values(0), ("qubit", "state", "n_runs"), qubit=list(DISTANCES))
    whole, alone = kr.compare(path), kr.compare(path, qubit="<b>=B2")
    assert (list(alone.qubits), alone.qubits["<b>=B2"].score.log_loss) == (
        ["<b>=B2"],
        whole.qubits["<b>=B2"].score.log_loss,
    )
    kr.label_file(alone.methods[alone.main], path, tmp_path / "labels.csv")
    assert np.mean(pd.read_csv(tmp_path / "labels.csv").label == np.repeat([0, 1], 600)) > 0.9
    assert whole.scores["mixture"].fidelity == pytest.approx(
        scipy.stats.gmean([whole.assignments[name].trace() / 2 for name in list(DISTANCES)[:3]])
    )
    with pytest.raises(kr.InputError, match="but not q9"):
        kr.score(whole.methods["mixture"], {"q9": points(50).records})
    with pytest.raises(kr.InputError, match="dictionary by name"):
        kr.score(whole.methods["mixture"], points(50).records)


def test_a_stored_chip_is_refitted_and_tested_by_name(tmp_path):
    def shots(seed, factor):
        return {
            name: kr.Records.from_arrays(factor * points(1000, [seed, n]).values, np.arange(1000) % 2)
            for n, name in enumerate("ab")
        }

    stored = kr.compare(shots(0, 1), train_shots=500).methods["mixture"]
    result = kr.compare(shots(1, -1), shots(2, -1), reservoir=stored, out=tmp_path)
    assert result.scores["reservoir"].fidelity > 0.98 > 0.6 > result.scores["stored_head"].fidelity
    assert list(kr.load_readout(tmp_path / "model.safetensors").qubits) == ["a", "b"]


def test_the_command_on_the_page_of_a_chip_in_memory_works(command):
    kr.compare({name: points(400, n).records for n, name in enumerate(["4", "B2"])}, train_shots=200, out="run")
    page = Path("run/report.html").read_text(encoding="utf-8")
    result = run_printed(command, page.partition('class="command">')[2].partition("<")[0])
    assert result.code == 0, result.err
    assert pd.read_csv("run/labels.csv").columns[0] == "label_4"


@pytest.mark.slow
def test_traces_of_several_qubits_get_every_method(tmp_path):
    shots = {"q3": lab_records(500), "q5": lab_records(500, seed=1, noise=3)}
    result = kr.compare(shots, train_shots=200, baselines=["lda", "twin"], solver="fused", out=tmp_path)
    assert [list(result.methods[name].qubits) for name in ("reservoir", "lda", "twin")] == [["q3", "q5"]] * 3
    assert all("device" in entry for entry in metrics(tmp_path)["qubits"].values())
    kr.export_model(
        result.methods["lda"], "shfqa", tmp_path / "weights", acquisition={"scale": 1, "demodulated": False}
    )
    assert [entry["name"] for entry in json.loads((tmp_path / "weights/weights.json").read_bytes())["qubits"]] == [
        "q3",
        "q5",
    ]


def test_the_cross_fidelity_shows_which_qubit_disturbs_which(tmp_path):
    labels = np.random.default_rng(0).integers(2, size=(6000, 3))
    values = np.transpose([points(6000, n, distance=3, labels=labels[:, n], turn=0).values for n in range(3)])
    values[:, 0] += labels[:, 2] - 0.5
    np.savez(tmp_path / "chip.npz", iq=values, labels=labels)
    kr.compare(tmp_path / "chip.npz", out=tmp_path)
    matrix = np.array(metrics(tmp_path)["read_together"]["cross_fidelity"])
    expected = np.diag([scipy.stats.norm.cdf([1, 2]).sum() - 1, *[2 * scipy.stats.norm.cdf(1.5) - 1] * 2])
    expected[0, 2] = scipy.stats.norm.cdf(2) - scipy.stats.norm.cdf(1)
    np.testing.assert_allclose(matrix, expected, atol=0.03)
    assert "of the state of q2 on the reading of q0" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_qubits_that_were_read_in_other_shots_get_no_cross_fidelity(tmp_path):
    frames = [
        pd.DataFrame({"qubit": n, "state": np.arange(500) % 2, "signal": points(500, n).values.real}) for n in (1, 2)
    ]
    pd.concat(frames).to_csv(tmp_path / "chip.csv", index=False)
    kr.compare(tmp_path / "chip.csv", out=tmp_path)
    assert (list(metrics(tmp_path)["qubits"]), "read_together" in metrics(tmp_path)) == (["1", "2"], False)


SWEEP = {0.4: (6.0, 0.0), 0.1: (1.5, 0.0), 0.2: (3.0, 0.0), 0.5: (6.0, 0.2)}


def sweep_values(seed):
    return np.array(
        [
            by_state(500, seed=[seed, n], distance=d, thermal=0.02, leak=leak)
            for n, (d, leak) in enumerate(SWEEP.values())
        ]
    )


def test_a_sweep_is_scored_in_the_files_order_and_its_model_reads_the_chosen_setting(command):
    values = np.concatenate([sweep_values(0), np.full((1, 2, 500), np.nan)])
    save("sweep.h5", values, ("amplitude", "state", "shot"), amplitude=[*SWEEP, 0.6])
    result = command("train", "data.path=sweep.h5", "hydra.run.dir=run")
    qubit = metrics()["qubits"]["q0"]
    assert [point["value"] for point in qubit["sweep"]] == [*SWEEP, 0.6]
    expected = [0.02 + 0.96 * scipy.stats.norm.cdf(distance / 2) for distance, _ in SWEEP.values()]
    assert [point["fidelity"] for point in qubit["sweep"]] == pytest.approx([*expected, None], abs=0.04)
    assert [point["leakage"] for point in qubit["sweep"]] == pytest.approx([0, 0, 0, 0.1, None], abs=0.025)
    chosen = qubit["setting"]["value"]
    assert {chosen, *qubit["setting"]["level_with"]} == {0.4, 0.5}
    assert qubit["fidelity"] == qubit["sweep"][list(SWEEP).index(chosen)]["fidelity"]
    assert "The setting 0.6 was left out" in result.out

    assert run_printed(command, result.out).code == 0
    at_chosen = kr.load_readout("run/model.safetensors").predict(values[list(SWEEP).index(chosen)].ravel())
    assert pd.read_csv("run/labels.csv").label.tolist() == at_chosen.astype(int).tolist()


def test_test_shots_do_not_choose_the_setting(tmp_path):
    def chosen(values):
        path = save(tmp_path / "sweep.h5", values, ("amplitude", "state", "shot"), amplitude=list(SWEEP))
        return kr.compare(path, baselines=["iq"]).qubits["q0"]

    values = sweep_values(0)[..., :150]
    before = chosen(values)
    tested = np.concatenate(before.score.numbers)
    spoilt = values.reshape(4, -1).copy()
    best = list(SWEEP).index(before.setting[0])
    spoilt[best, tested] = spoilt[best, tested[::-1]]
    after = chosen(spoilt.reshape(values.shape))
    assert (after.setting, after.score.fidelity < 0.5 < before.score.fidelity) == (before.setting, True)


def test_repeated_measurements_give_the_qnd_fidelity_and_the_transitions(command):
    values = [measured_twice(2000, distance=3), measured_twice(2000, seed=1, distance=0)]
    save("rounds.h5", values, ("qubit", "round", "state", "shot"), qubit=["B2", "B5"])
    result = command("train", "data.path=rounds.h5", "hydra.run.dir=run")
    live, dead = metrics()["qubits"].values()
    assert live["qnd"]["low"] < 0.95 < live["qnd"]["high"] < live["qnd"]["low"] + 0.05
    assert live["fidelity"] == live["rounds"]["fidelities"][0] == pytest.approx(scipy.stats.norm.cdf(1.5), abs=0.015)
    reading = scipy.stats.norm.cdf([[1.5, -1.5], [-1.5, 1.5]])
    np.testing.assert_allclose(live["rounds"]["transitions"], [reading.T @ [[1, 0], [0.1, 0.9]] @ reading], atol=0.03)
    assert (dead["qnd"]["value"], "B5: a QND fidelity means nothing here" in result.out) == (None, True)

    assert run_printed(command, result.out).code == 0
    excited = pd.read_csv("run/labels.csv").groupby("round").label_B2.mean()
    assert excited.tolist() == pytest.approx([0.5, 0.457], abs=0.015)


@pytest.mark.parametrize("is_paired", [True, False])
def test_the_qnd_interval_covers_the_truth(is_paired, tmp_path):
    intervals = []
    for seed in range(20):
        values = measured_twice(300, seed, distance=3)
        arrays = {
            json.dumps(["q", s, r]): values[r, s, : 300 if is_paired else 300 - 20 * r] for r, s in np.ndindex(2, 2)
        }
        np.savez(tmp_path / "rounds.npz", **arrays)
        rounds = kr.compare(tmp_path / "rounds.npz", baselines=["iq"]).qubits["q"].rounds
        assert bool(rounds.transitions) == is_paired
        intervals.append(rounds.qnd)
    assert sum(low < 0.95 < high for _, low, high in intervals) >= 17
    assert np.mean([high - low for _, low, high in intervals]) < 0.15


def mean_traces(count=1, seed=0):
    """(2 states, count, samples), each the mean of 1,000 shots."""
    traces, labels = lab_shots(2000 * count, samples=64, noise=6, seed=seed)
    return np.array([traces[labels == state].reshape(count, 1000, -1).mean(axis=1) for state in (0, 1)])


def write_means(form):
    """Returns the keys that the file needs."""
    means, times = mean_traces(4 if form == "several" else 1), 2.0 * np.arange(64)
    if form == "axes":
        save("means", means[:, 0], ("state", "time"), time=("time", times, {"units": "ns"}))
    elif form == "columns":
        columns = {
            f"{p}_{s}": side(own[0])
            for s, own in zip("ge", means, strict=True)
            for p, side in (("I", np.real), ("Q", np.imag))
        }
        pd.DataFrame({"time (ns)": times, **columns}).to_csv("means", index=False)
    else:
        arrays = {json.dumps(["D1", state]): means[state, 0] for state in (0, 1)}
        with open("means", "wb") as stream:
            np.savez(
                stream, **(arrays if form == "keys" else {"records": means.reshape(8, 64), "labels": np.arange(8) // 4})
            )
        return ["data.dt=2ns"]
    return []


@pytest.mark.slow
@pytest.mark.parametrize("form", ["axes", "columns", "keys", "several"])
def test_mean_traces_give_weights_and_no_fidelity(form, command):
    result = command("train", "data.path=means", "hydra.run.dir=run", *write_means(form))
    assert (result.code, "mean traces and not single shots" in result.out) == (0, True), result.err
    assert not any("fidelity" in entry for entry in metrics()["qubits"].values())
    assert run_printed(command, result.out).code == 0
    assert json.loads(Path("run/weights/weights.json").read_bytes())["qubits"][0]["length"] >= 0.9 * 4 * 64

    train, test = (lab_records(2000, samples=64, noise=6, seed=seed) for seed in (1, 2))
    model = kr.load_readout("run/model.safetensors")
    with pytest.raises(kr.InputError, match="made from mean traces"):
        model.predict_proba(test.traces)
    answers = np.array([model.states.index(name) for name in model.predict(test.traces)])
    assert np.mean(answers == test.labels) > kr.score(kr.PerStateFilter().fit(train), test).fidelity - 0.015


def test_averages_that_are_forced_to_be_shots_get_a_warning_and_true_shots_none():
    means = mean_traces(4).reshape(8, 64)
    with pytest.warns(UserWarning, match="look like averages"):
        kr.Boxcar().fit(kr.Records.from_arrays(means, np.arange(8) // 4))
    few_and_long = kr.Records.from_arrays(*lab_shots(4, samples=20_000, noise=60))
    assert not any(
        "averages" in remark for remark in kr.compare(few_and_long, baselines=["boxcar"], solver="fused").remarks
    )


@pytest.mark.skipif(not REAL_DATA.exists(), reason="needs other people's measured data")
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("tergite_three_states.hdf5", {}, {"q13": 0.863, "q14": 0.937, "q15": 0.898}),
        ("tergite_amplitude_sweep.hdf5", {"setting": 0.005}, {"q06": 0.489, "q07": 0.474}),
        ("qibocal_four_qubits.csv", {}, {"1": 0.909, "2": 0.900, "3": 0.905, "4": 0.816}),
        ("pycqed_alternating.hdf5", {"labels": "alternating", "states": ("g", "e")}, {"q0": 0.923}),
    ],
)
def test_measured_files_give_the_fidelities_that_scikit_learn_does(name, options, expected):
    qubits = kr.compare(REAL_DATA / name, **options).qubits
    assert list(qubits) == list(expected)
    assert all(qubit.score.interval[0] < expected[name] < qubit.score.interval[1] for name, qubit in qubits.items())


def test_a_chip_in_python_is_scored_and_saved_qubit_by_qubit(tmp_path):
    train, test = ({"a": lab_records(100, seed=n), "b": lab_records(100, seed=n + 1, noise=9)} for n in (0, 2))
    chip = kr.ChipReadout({name: kr.Boxcar().fit(shots) for name, shots in train.items()})
    chip.save(tmp_path / "chip.safetensors")
    scores = kr.score(kr.load_readout(tmp_path / "chip.safetensors"), test)
    alone = {
        name: np.mean(qubit.predict(test[name].traces) == np.array(qubit.states)[test[name].labels])
        for name, qubit in chip.qubits.items()
    }
    assert {name: score.fidelity for name, score in scores.items()} == pytest.approx(alone)
    assert alone["a"] != alone["b"]
