import csv
import json
import re
import traceback
from pathlib import Path

import numpy as np
import pytest
import torchdiffeq
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import kerr_readout as kr

QUICK = ("data.backend=fused", "data.test_shots=200", "baselines=[boxcar,matched]", "hydra.run.dir=run")


def metrics(folder="run"):
    return json.loads(Path(folder, "metrics.json").read_text(encoding="utf-8"))


def test_the_solver_is_eight_calls_away_and_lightning_holds_its_reservoir(command, monkeypatch):
    odeint = torchdiffeq.odeint
    stacks, held = [], []

    def traced(*arguments, **options):
        package = Path(kr.__file__).parent
        stacks.append([each.name for each in traceback.extract_stack() if package in Path(each.filename).parents])
        return odeint(*arguments, **options)

    monkeypatch.setattr(torchdiffeq, "odeint", traced)
    monkeypatch.setattr(kr.ReadoutModule, "on_train_start", lambda module: held.append(module))
    assert command("train", *QUICK).code == 0
    assert "compare" in stacks[0]
    assert len(stacks[0]) <= 8, stacks[0]
    saved = kr.load_readout("run/model.safetensors")
    assert [module.reservoir.coupling.tolist() for module in held] == [saved.reservoir.coupling.tolist()]


@pytest.mark.filterwarnings("error")
def test_the_main_job(command):
    result = command("train", "reservoir=k5", "data.test_shots=256", "hydra.run.dir=run")
    assert result.code == 0
    assert "Simulating" in result.err
    assert "Fitting the head" in result.err
    found = metrics()
    for entry in (found["reservoir"], found["limit"], *found["baselines"].values()):
        assert 0.85 < entry["fidelity"] <= entry["peak_fidelity"] + 1e-12
        assert entry["interval"][0] < entry["fidelity"] < entry["interval"][1]
        assert f"{entry['fidelity']:.3f}" in result.out
    filters = {"boxcar", "matched", "analytic", "per_state", "iq", "lda"}
    assert set(found["baselines"]) == filters | {"twin", "taught", "taught_filter"}
    assert "Estimated limit" not in result.out + Path("run/report.html").read_text(encoding="utf-8"), "it is known"

    test = kr.Simulator(kr.System()).records(256, split="test")
    predicted = kr.load_readout("run/model.safetensors").predict(test.traces)
    assert np.mean(predicted == np.array(test.states)[test.labels]) == pytest.approx(found["reservoir"]["fidelity"])

    for name, entry in found["baselines"].items():
        assert kr.score(kr.load_readout(f"run/baselines/{name}.safetensors"), test).fidelity == entry["fidelity"]
    assert len(result.out.splitlines()) <= 30
    assert "reservoir=tailored" in result.out

    page = Path("run/report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") >= 6
    events = EventAccumulator("run/tensorboard").Reload()
    assert events.Scalars("head/loss")[-1].value == pytest.approx(found["model"]["loss"])
    assert set(events.Tags()["images"]) >= {"accuracy", "confusion", "shot", "cost", "histogram", "means"}
    hparams = events.PluginTagToContent("hparams")
    start = metadata.parse_session_start_info_plugin_data(hparams[metadata.SESSION_START_INFO_TAG])
    assert start.hparams["reservoir.gamma"].number_value == 0.7
    listed = metadata.parse_experiment_plugin_data(hparams[metadata.EXPERIMENT_TAG]).metric_infos
    assert "fidelity" in [info.name.tag for info in listed]
    assert events.Scalars("fidelity")[0].value == pytest.approx(found["reservoir"]["fidelity"])


@pytest.mark.usefixtures("undrawn")
def test_test_shots_choose_nothing(command):
    command("train", *QUICK)
    command("train", *QUICK[::2], "data.test_shots=8", "hydra.run.dir=other")
    first, second = (kr.load_readout(f"{run}/model.safetensors") for run in ("run", "other"))
    np.testing.assert_array_equal(first.head.vector(), second.head.vector())
    times = [
        [entry["readout_time"] for entry in (m["reservoir"], *m["baselines"].values())]
        for m in (metrics(), metrics("other"))
    ]
    assert times[0] == times[1]


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("reservoir.gama=1", "reservoir.gama"),
        ("+system.kappa=1", "system.kappa"),
        ("+colour=red", "colour"),
        ("reservoir=k7", "reservoir/k7"),
        ("reservoir.gamma=-1", "reservoir.gamma"),
        ("reservoir.gamma=[1,2]", "reservoir.gamma"),
        ("reservoir.nodes=2.5", "reservoir.nodes"),
        ("system.efficiency=1.5", "system.efficiency"),
        ("system.qubit_decay=-0.1", "system.qubit_decay"),
        ("system.drive=loud", "system.drive"),
        ("system.drive=nan", "system.drive"),
        ("system.drive=1e6", "levels, and the limit is 10,000"),
        ("system.drive=1e200", "far too large"),
        ("reservoir.nodes=100000", "reservoir.nodes is 100,000, and the limit is 1,000"),
        ("data.test_shots=1e12", "data.test_shots is 1,000,000,000,000, and the limit"),
        ("data.duration=1e9", "samples a shot, and the limit"),
        ("data.step=1e-12", "steps, and the limit"),
        ("data.cutoff=100000", "data.cutoff is 100,000, and the limit"),
        ("head.max_steps=1e12", "head.max_steps is 1,000,000,000,000, and the limit"),
        ("system.coupling=[1,2,3]", "system.coupling"),
        ("system=jc system.purcell=true", "system.purcell"),
        ("data.train_shots=3", "data.train_shots"),
        ("data.test_shots=0", "data.test_shots"),
        ("data.train_shots=1e12", "data.train_shots is 1,000,000,000,000, and the limit"),
        ("data.step=0.025", "data.step"),
        ("data=file", "data.path"),
        ("data=file data.path=nowhere.h5", "nowhere.h5 does not exist"),
        ("head.l2=0", "head.l2"),
        ("device=tpu", "device"),
        ("seed=-1", "seed"),
        ("baselines=[magic]", "baselines"),
        ("task=tomography task.states=[cat]", "task.states"),
        ("task=parity task.head=tail", "task.head"),
        ("reservoir=designed system=parity", "No designed reservoir"),
        ("seed=1,2", "multirun"),
    ],
)
def test_bad_settings_are_refused_by_name(command, override, named):
    result = command("train", *override.split())
    assert result.code == 2
    assert result.err.startswith("error: ")
    assert named in result.err
    assert not list(Path().rglob("metrics.json"))


def summary(folder):
    with Path(folder, "summary.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_a_sweep_ends_with_one_table(command):
    result = command("train", "-m", "reservoir=k2,k5", "reservoir.seed=0,1", *QUICK[:3], "hydra.sweep.dir=sweep")
    rows = summary("sweep")
    assert result.code == 0
    assert [(row["reservoir"], row["reservoir.seed"]) for row in rows] == [
        ("k2", "0"),
        ("k2", "1"),
        ("k5", "0"),
        ("k5", "1"),
    ]
    assert [float(row["fidelity"]) for row in rows] == [
        metrics(f"sweep/{job}")["reservoir"]["fidelity"] for job in range(4)
    ]
    assert len(re.findall("peak_fidelity", result.out)) == 1


@pytest.mark.parametrize(
    ("preset", "nodes", "gamma", "kerr"), [("k2", 2, 0.2, 0.05), ("k10", 10, 0.7, 0.05), ("linear", 2, 0.2, 0)]
)
def test_presets_carry_the_papers_hyperparameters(command, preset, nodes, gamma, kerr):
    shown = command("train", f"reservoir={preset}", "--cfg", "job", "--package", "reservoir").out
    assert f"nodes: {nodes}\ngamma: {gamma}\nalpha: 1.9\nnonlinearity: {float(kerr)}\nmu: 5.0" in shown


@pytest.mark.slow
def test_three_qubits_end_to_end(command):
    assert command("train", "experiment=three_qubits", "data.train_shots=80", *QUICK).code == 0
    assert len(metrics()["states"]) == 8
    assert np.diag(metrics()["reservoir"]["assignment"]).min() > 0.5


@pytest.mark.slow
def test_tomography(command):
    options = "task.states=[phi+,r1]", "task.shots=100", "task.conditional_shots=8", "task.calibration_shots=512"
    result = command("train", "task=tomography", *options, *QUICK)
    found = metrics()["tomography"]
    assert "512 further calibration shots" in result.out
    assert found["agreement"]["conditional"]["share"] > 0.8
    assert found["agreement"]["hidden"]["share"] > 0.85
    for state in found["states"].values():
        assert state["state_fidelity"] > max(0.88, state["unmitigated_fidelity"])
    assert found["states"]["r1"]["density_matrix"]["imag"][3][1] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize(
    "options",
    [("task.tuning_shots=32",), ("system=dispersive", "task.head=states", "task.tuning_shots=0")],
    ids=["parity head", "four states"],
)
@pytest.mark.slow
def test_parity(command, options):
    assert (
        command(
            "train",
            "task=parity",
            "task.duration=20",
            "task.shots=96",
            "task.conditional_shots=8",
            *options,
            *QUICK,
            "baselines=[limit]",
        ).code
        == 0
    )
    assert metrics()["limit"]["fidelity"] > metrics()["reservoir"]["fidelity"] > 0.8
    found = metrics()["parity"]
    assert len(found) == (4 if len(options) == 1 else 2)
    for monitor in found.values():
        assert (monitor["hidden"]["shots"], monitor["conditional"]["shots"]) == (96, 8)
        assert monitor["hidden"]["time_correct"] > 0.8
