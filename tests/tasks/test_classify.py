import csv
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.special
from lab import lab_shots

import kerr_readout as kr
from benchmarks.lab_device import LabDevice
from kerr_readout.data.reader import open_shots
from kerr_readout.data.spec import FileSpec
from kerr_readout.report.verdict import verdict
from kerr_readout.tasks.split import split_file

FILE = "data=file", "data.path=shots.npz", "data.dt=4ns", "hydra.run.dir=run"


def metrics():
    return json.loads(Path("run/metrics.json").read_text(encoding="utf-8"))


def test_a_files_test_shots_are_not_its_training_shots(tmp_path):
    np.savez(tmp_path / "shots.npz", records=np.arange(500.0)[:, None] + np.zeros(5), labels=np.arange(500) % 2)
    split = split_file(open_shots(FileSpec(tmp_path / "shots.npz", iq="none")), None, None, 0)
    train, test = (each.traces[:, 0, 0].tolist() for each in (split.train, kr.Records.concatenate(list(split.test))))
    assert (len(train), sorted(train + test)) == (250, list(range(500)))


def test_the_verdict_says_who_won(simulator, held_out):
    def judged(reservoir):
        comparison = kr.compare(simulator.records(40), held_out, reservoir, baselines=["per_state"], solver="fused")
        return comparison.recommended, verdict(comparison)[0]

    won, lost = judged(kr.designed_readout("dispersive")), judged(kr.KerrReservoir.random(1))
    assert "reservoir beats the best filter" in won[1]
    assert "reservoir loses to the best filter" in lost[1]
    assert (won[0], lost[0]) == ("reservoir", "per_state")


@pytest.mark.slow
def test_a_run_on_a_file_diagnoses_the_device_and_keeps_the_twin(command):
    traces, labels, levels = LabDevice(lifetime=3000).shots(2400, 0)
    np.savez("shots.npz", records=traces, labels=np.array(["ground", "excited"])[labels])
    result = command("train", *FILE)
    device = metrics()["device"]
    assert device["lifetimes"]["excited"]["low"] < 3e-6 < device["lifetimes"]["excited"]["high"]
    assert sum(device["error_budget"].values()) == pytest.approx(
        1 - metrics()["baselines"]["twin"]["fidelity"], abs=0.025
    )
    assert "states: ground (1,200), excited (1,200)" in result.out
    assert "2F − 1" in result.out
    assert len(result.out.splitlines()) <= 30
    assert command("predict", "model=run/baselines/twin.safetensors", "data.path=shots.npz", "out=labels.csv").code == 0
    with open("labels.csv", encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert np.mean([row["final"] for row in rows] == np.array(["ground", "excited"])[levels[:, -1]]) > 0.94
    assert 0 < sum(int(row["unusual"]) for row in rows) < 30


@pytest.mark.parametrize(
    ("traces", "options", "said"),
    [
        (np.random.default_rng(0).normal(size=(120, 40)), ["data.test_shots=60"], "better than chance"),
        (lab_shots(120, samples=4, noise=0.3)[0], ["data.test_shots=60"], "Twin was left out"),
        (
            lab_shots(120, samples=40, noise=1)[0],
            ["data.train_shots=2", "baselines=[gru,twin,boxcar]"],
            "GRU) was left out",
        ),
        (
            lab_shots(120, samples=5, noise=0.3)[0],
            ["data.test_shots=60", "reservoir=tailored"],
            "No network can be tailored",
        ),
    ],
    ids=["no signal", "a few samples", "one shot a state", "nothing to tailor to"],
)
@pytest.mark.slow
@pytest.mark.usefixtures("short_searches")
def test_hard_input_gets_an_honest_result_from_the_other_methods(command, traces, options, said):
    np.savez("shots.npz", records=traces, labels=lab_shots(120)[1])
    result = command("train", *FILE, *options)
    assert result.code == 0
    assert said in " ".join(result.out.split())
    assert "boxcar" in metrics()["baselines"]


def test_integrated_points_get_the_methods_that_apply(command):
    labels = np.arange(2000) % 2
    points = np.random.default_rng(0).normal(size=(2000, 2)) @ [1, 1j] + 4 * labels * np.exp(0.5j) + 30
    np.savez("shots.npz", records=points, labels=labels)
    assert "Recording traces would add" in " ".join(command("train", *FILE).out.split())
    found = metrics()
    assert {name: entry["fidelity"] for name, entry in found["baselines"].items()} == pytest.approx(
        {"boxcar": 0.977, "iq": 0.977, "mixture": 0.977}, abs=0.012
    )
    turned = np.array([30, 30 + 4 * np.exp(0.5j)]) * np.exp(-1j * np.radians(found["points"]["angle_degrees"]))
    fidelity_of_cut = scipy.special.ndtr((turned.real - found["points"]["threshold"]) * [-1, 1]).mean()
    assert fidelity_of_cut == pytest.approx(scipy.special.ndtr(2), abs=0.001)
    np.save("new.npy", points[:50])
    assert kr.label_file(kr.load_readout("run/model.safetensors"), "new.npy", "labels.csv") == 50
