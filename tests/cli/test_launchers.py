import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import kerr_readout as kr
from kerr_readout.cli import slurm

ROOT = Path(__file__).parents[2]
SWEEP = ("-m", "reservoir.gamma=0.7,-1,0.4", "data.duration=1", "data.test_shots=256", "baselines=[boxcar]")


def script(name, *arguments):
    environment = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
    return subprocess.run(
        [sys.executable, ROOT / name, *arguments], capture_output=True, text=True, env=environment, check=False
    )


def summary(folder):
    with Path(folder, "summary.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_a_parallel_sweep_equals_the_serial_one_and_names_its_failure(command):
    serial = command("train", *SWEEP, "hydra.sweep.dir=serial", "cache_dir=null")
    parallel = script("train.py", *SWEEP, "launcher=joblib", "hydra.sweep.dir=parallel", "cache_dir=shared")
    assert serial.code == parallel.returncode == 2
    assert "job 1 (reservoir.gamma=-1): reservoir.gamma must be positive" in parallel.stderr
    assert "Traceback" not in parallel.stderr
    assert summary("parallel") == summary("serial")
    assert [bool(row["fidelity"]) for row in summary("parallel")] == [True, False, True]
    assert len(list(Path("shared").rglob("*.safetensors"))) == 2, "one training block and one test block"
    assert json.loads(Path("parallel/0/metrics.json").read_text(encoding="utf-8"))["threads"] == 1


@pytest.mark.slow
def test_shards_together_equal_the_single_run(command):
    options = "shots=700", "data.duration=0.5", "cache_dir=null"
    command("simulate", *options, "out=single.h5")
    result = script("scripts/simulate.py", "-m", *options, "shards=2", "shard=0,1", "out=joined.h5", "launcher=local")
    assert result.returncode == 0, result.stderr
    single, joined = kr.read_records("single.h5"), kr.read_records("joined.h5")
    np.testing.assert_array_equal(joined.traces, single.traces)
    np.testing.assert_array_equal(joined.labels, single.labels)
    assert not list(Path().glob("*shard*"))


def test_missing_or_mismatched_shards_are_not_joined(command):
    options = "simulate", "shots=512", "data.duration=0.1", "shards=2", "out=all.h5"
    command(*options, "shard=0")
    assert "shard=1" in command(*options).err
    command(*options, "shard=1", "seed=5")
    assert "different settings" in command(*options).err
    assert not Path("all.h5").exists()


def test_a_cancelled_job_unwinds_although_submitit_ignores_the_signal():
    def bypass(*_):
        pass

    before = signal.signal(signal.SIGTERM, bypass)
    try:
        with pytest.raises(slurm.Cancelled), slurm.cancellable():
            signal.raise_signal(signal.SIGTERM)
        assert signal.getsignal(signal.SIGTERM) is bypass
    finally:
        signal.signal(signal.SIGTERM, before)


def test_the_signal_that_a_requeue_brings_is_no_cancel():
    def bypass(*_):
        pass

    def requeue(*_):
        signal.raise_signal(signal.SIGTERM)
        sys.exit("requeued")

    before = signal.signal(signal.SIGTERM, bypass), signal.signal(signal.SIGUSR2, requeue)
    try:
        with pytest.raises(SystemExit, match="requeued"), slurm.cancellable():
            signal.raise_signal(signal.SIGUSR2)
    finally:
        signal.signal(signal.SIGTERM, before[0])
        signal.signal(signal.SIGUSR2, before[1])


@pytest.mark.slow
def test_a_job_that_is_stopped_and_then_told_to_requeue_resumes(tmp_path):
    keys = "shots=512", "data.duration=1", "data.backend=torchsde", "cache_dir=null", "out=shots.h5", "launcher=local"
    sweep = psutil.Popen([sys.executable, ROOT / "scripts/simulate.py", "-m", *keys], cwd=tmp_path)
    while not list(tmp_path.glob(".shots.h5.*.partial")):
        assert sweep.poll() is None
        time.sleep(0.02)
    job = next(child for child in sweep.children(recursive=True) if "submitit.core._submit" in child.cmdline())
    job.send_signal(signal.SIGTERM)
    time.sleep(1)
    assert not list(tmp_path.glob("*.h5"))
    job.send_signal(signal.SIGUSR2)
    assert sweep.wait() == 0
    assert len(kr.read_records(tmp_path / "shots.h5")) == 512


def test_without_accounting_a_job_has_ended_once_it_leaves_the_queue(tmp_path, monkeypatch):
    from submitit.slurm.slurm import SlurmJob

    for name, body in (("sacct", "exit 1"), ("squeue", "echo 7_1")):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(SlurmJob, "watcher", SlurmJob.watcher)
    slurm.watch()
    killed, running = (SlurmJob(tmp_path, name) for name in ("7_0", "7_1"))
    assert (killed.done(force_check=True), running.done(force_check=True)) == (True, False)


def test_the_slurm_config_composes(command):
    shown = command("train", "launcher=slurm", "--cfg", "hydra").out
    assert "SlurmLauncher" in shown
    assert "array_parallelism: 64" in shown
