"""Nothing is lost: not a user's file, and not an earlier run to one that fails."""

import hashlib
import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from lab import lab_records

import kerr_readout as kr
from kerr_readout import files as outputs

DATA = Path(__file__).parent / "stored"
pytestmark = pytest.mark.usefixtures("undrawn")


def points(distance=4):
    labels = np.arange(600) % 2
    return kr.Records.from_arrays(np.random.default_rng(0).normal(size=(600, 2)) @ [1, 1j] + distance * labels, labels)


def run(folder, distance=4, baselines=("iq", "mixture")):
    shots = points(distance)
    kr.compare(shots[:300], shots[300:], baselines=baselines, out=folder)


def save_points(path="points.npz"):
    np.savez(path, records=points().traces[:, 0] @ [1, 1j], labels=points().labels)


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != outputs.MANIFEST)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def label(folder):
    save_points(folder.parent / "points.npz")
    kr.label_file(kr.IQDiscriminant().fit(points()), folder.parent / "points.npz", folder / "labels.csv")


WRITERS = {
    "shots.h5": lambda folder: kr.simulate_file("lab", folder / "shots.h5", 10),
    "chip.h5": lambda folder: kr.simulate_file("chip", folder / "chip.h5", 10),
    "mine.safetensors": lambda folder: kr.IQDiscriminant().fit(points()).save(folder / "mine.safetensors"),
    "labels.csv": label,
    "report.html": run,
    "baselines/iq.safetensors": run,
    "example_shots.npy": run,
    "acquire.py": lambda folder: kr.acquisition_script("qick", folder),
    "README.md": lambda folder: kr.export_model(kr.Boxcar().fit(lab_records(60)), "c", folder),
}


@pytest.mark.parametrize("name", WRITERS)
def test_an_output_replaces_its_own_earlier_file_and_no_other(name, tmp_path):
    write, folder = WRITERS[name], tmp_path / "out"

    def is_kept():
        before = contents(folder)
        with pytest.raises(kr.InputError, match=f"{name} is yours or has your changes"):
            write(folder)
        return contents(folder) == before

    (folder / name).parent.mkdir(parents=True)
    (folder / name).write_text("measured")
    assert is_kept()
    (folder / name).write_text("")  # as tempfile leaves one
    write(folder)
    write(folder)
    with (folder / name).open("ab") as stream:
        stream.write(b" ")
    assert is_kept()


def test_the_manifest_is_not_read_again_for_each_file(tmp_path, monkeypatch):
    files = {f"q0/{number}.c": "code" for number in range(200)}
    outputs.write_files(tmp_path, files)
    reads = []
    listed = outputs._listed
    monkeypatch.setattr(outputs, "_listed", lambda folder: reads.append(folder) or listed(folder))
    outputs.write_files(tmp_path, files)
    assert 0 < len(reads) < 10


def test_a_link_is_never_replaced(tmp_path):
    outputs.write_text(tmp_path / "own", "ours")
    (tmp_path / "link").symlink_to(tmp_path / "own")
    for path in (tmp_path / "link", os.devnull):
        with pytest.raises(kr.InputError, match="is yours"):
            outputs.write_text(path, "new")


def test_an_interrupted_write_leaves_the_old_file_and_no_other(tmp_path):
    outputs.write_text(tmp_path / "result", "old")
    with pytest.raises(KeyboardInterrupt), outputs.atomic_path(tmp_path / "result") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"result": b"old"}


@pytest.mark.parametrize(
    ("kept", "name"), [("manifest-v1.json", ".kerr-export.json"), ("manifest-v2.jsonl", outputs.MANIFEST)]
)
def test_each_version_of_the_manifest_vouches_for_its_files(kept, name, tmp_path):
    shutil.copy(DATA / kept, tmp_path / name)
    (tmp_path / "README.md").write_text("ours")
    assert outputs.is_ours(tmp_path / "README.md")
    (tmp_path / "README.md").write_text("mine")
    assert not outputs.is_ours(tmp_path / "README.md")


def test_a_run_removes_only_unchanged_files_of_the_earlier_one_in_its_own_folder(tmp_path):
    folder = tmp_path / "run"
    run(folder, baselines=["iq", "mixture", "lda"])
    (folder / "baselines/lda.safetensors").write_text("mine")
    (folder / "tensorboard/events.out.tfevents.mine").write_text("mine")
    (tmp_path / "outside").write_text("mine")
    forged = {
        "kind": "run",
        "files": dict.fromkeys(["../outside", str(tmp_path / "outside")], hashlib.sha256(b"mine").hexdigest()),
    }
    with (folder / outputs.MANIFEST).open("a") as manifest:
        manifest.write(f"\n{json.dumps(forged)}\n{{cut sho")
    run(folder, baselines=["iq"])
    assert sorted(path.stem for path in (folder / "baselines").iterdir()) == ["iq", "lda"]
    assert len(list((folder / "tensorboard").iterdir())) == 2
    assert sum(content == b"mine" for content in contents(tmp_path).values()) == 3


def test_at_every_step_of_a_rerun_the_folder_has_the_files_of_one_run(tmp_path, monkeypatch):
    run(tmp_path)
    earlier = contents(tmp_path)
    seen = []

    def watched(step):
        def call(*arguments, **options):
            there = {name: own for name, own in contents(tmp_path).items() if ".partial/" not in name}
            seen.append({own == earlier.get(name) for name, own in there.items()})
            return step(*arguments, **options)

        return call

    for step in ("replace", "unlink"):
        monkeypatch.setattr(Path, step, watched(getattr(Path, step)))
    run(tmp_path, distance=-2)
    assert seen[0] == {True} and seen[-1] == {False}
    assert {True, False} not in seen
    assert len(contents(tmp_path)) == len(earlier)


def test_a_refused_command_leaves_the_earlier_run_with_its_config(command):
    save_points()
    assert command("train", "data.path=points.npz", "hydra.run.dir=run").code == 0
    earlier = contents("run")
    assert b"path: points.npz" in earlier[".hydra/config.yaml"]
    assert command("train", "data.path=missing.npz", "hydra.run.dir=run").code == 2
    assert contents("run") == earlier


def test_paths_start_where_they_were_typed_under_hydras_chdir(command):
    save_points()
    assert command("train", "data.path=points.npz", "hydra.run.dir=run", "hydra.job.chdir=True").code == 0
    keys = "model=run/model.safetensors", "data.path=points.npz", "out=labels.csv", "hydra.job.chdir=True"
    assert command("predict", *keys).code == 0
    assert command("train", "-m", "seed=0,1", "data.path=points.npz", "hydra.sweep.dir=all", keys[-1]).code == 0
    assert len(Path("labels.csv").read_text().splitlines()) == 601
    assert len(Path("all/summary.csv").read_text().splitlines()) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys", "room"),
    [
        ("simulate", ["source=lab", "shots=2000", "out=out/shots.h5"], 1_000_000),
        ("simulate", ["source=chip", "out=out/chip.h5"], 2000),
        ("train", ["data.path=points.npz", "hydra.run.dir=out"], 30_000),
        ("train", ["data.path=points.npz", "hydra.run.dir=out"], 200),
    ],
)
def test_a_full_disk_gives_one_message_and_loses_nothing(name, keys, room, command, tmp_path):
    save_points()
    assert command(name, *keys).code == 0
    earlier = contents("out")
    done = subprocess.run(
        [
            sys.executable,
            "-c",
            f"from kerr_readout.cli import {name} as main; main()",
            *keys,
            "seed=1",
            "progress=false",
        ],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert (done.returncode, done.stderr) == (2, f"error: File too large: {tmp_path / 'out'}\n")
    assert contents("out").items() >= earlier.items()
    assert all(name.endswith(".log") for name in contents("out").keys() - earlier.keys())


def test_a_sweep_replaces_only_its_own_multirun_yaml(command):
    save_points()
    keys = "-m", "seed=0,1", "data.path=points.npz", "hydra.sweep.dir=all"
    assert [command("train", *keys).code for _ in range(2)] == [0, 0]
    Path("all/multirun.yaml").write_text("# my notes")
    result = command("train", *keys)
    assert result.code == 2
    assert "multirun.yaml is yours" in result.err
    assert Path("all/multirun.yaml").read_text() == "# my notes"
