"""Fits over two processes on the loopback, and two fits at once in one process."""

import json
import logging
import os
import random
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import small_fits
import torch
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from threadpoolctl import threadpool_info, threadpool_limits

import kerr_readout as kr
from kerr_readout.ambient import ignoring_warnings
from kerr_readout.errors import about, warn

ROOT = Path(__file__).parents[2]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "MASTER_ADDR": "127.0.0.1"}
TWO = "strategy=ddp", "devices=2"


def run(folder, *arguments):
    environment = os.environ | LOOPBACK | {"KERR_READOUT_CACHE": str(folder / "cache")}
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert "Traceback" not in result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_two_processes_reach_the_heads_and_the_designs_of_one(tmp_path):
    run(tmp_path, small_fits.__file__, 2)
    expected = small_fits.all_fits(1)
    for rank in range(2):
        found = np.load(tmp_path / f"rank-{rank}.npz")
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, atol=2e-4, err_msg=name)


@pytest.mark.slow
def test_the_design_command_shares_its_rounds_and_resumes_them(tmp_path, command):
    keys = "data.backend=fused", "data.duration=2", "data.train_shots=256", "data.test_shots=128", "design.solver=fused"
    keys = (*keys, "design.nodes=2", "design.steps=10")
    spread = ROOT / "scripts/design.py", *keys, *(f"trainer.{key}" for key in TWO)
    assert command("design", *keys, f"cache_dir={tmp_path / 'cache'}", "out=first.safetensors").code == 0
    kept = {path: path.stat().st_ino for path in tmp_path.glob("cache/**/round-*.safetensors")}
    assert run(tmp_path, *spread, "design.swaps=2", "out=two.safetensors").count("Wrote") == 1
    rounds = {path: path.stat().st_ino for path in tmp_path.glob("cache/**/round-*.safetensors")}
    assert (len(kept), len(rounds), kept.items() <= rounds.items()) == (1, 3, True)
    assert command("design", *keys, "design.swaps=2", "out=one.safetensors").code == 0
    one, two = (kr.load_readout(f"{name}.safetensors") for name in ("one", "two"))
    torch.testing.assert_close(two.reservoir.network, one.reservoir.network, atol=1e-3, rtol=0)
    assert "cannot spread a sweep" in command("design", "-m", *spread[1:], "seed=0,1").err


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_the_main_job_writes_one_report_from_two_processes(tmp_path, command):
    keys = "data.backend=fused", "data.test_shots=256", "baselines=[boxcar]"
    printed = run(tmp_path, ROOT / "train.py", *keys, *(f"+trainer.{key}" for key in TWO), "hydra.run.dir=two")
    assert printed.count("Report:") == len(list(tmp_path.glob("two/tensorboard/events*"))) - 1 == 1
    assert command("train", *keys, "hydra.run.dir=one").code == 0
    one, two = (json.loads(Path(name, "metrics.json").read_bytes())["reservoir"] for name in ("one", "two"))
    assert two["fidelity"] == one["fidelity"]


COUNTING_THREADS = """
import lightning
import torch

class Count(lightning.Callback):
    def on_train_start(self, *_):
        print("threads:", torch.get_num_threads())
"""


@pytest.mark.slow
def test_the_threads_key_holds_under_ddp(tmp_path, monkeypatch):
    """Left to itself, Lightning would give one process every core."""
    (tmp_path / "counting.py").write_text(COUNTING_THREADS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.delenv("OMP_NUM_THREADS")
    keys = "data.backend=fused", "data.test_shots=64", "baselines=[boxcar]", "threads=1", "+trainer.strategy=ddp"
    assert "threads: 1\n" in run(tmp_path, ROOT / "train.py", *keys, "+trainer.callbacks=[{_target_:counting.Count}]")


def lasting_state():
    """What no fit may change, even for a moment."""
    names = ("", "lightning", "lightning.pytorch", "lightning.fabric")
    return {
        "levels": [logging.getLogger(name).level for name in names],
        "environment": dict(os.environ),
        "signals": [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)],
        "threads": torch.get_num_threads(),
        "random": [torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()],
        "anomalies": torch.is_anomaly_enabled(),
    }


def restored_state():
    """What a fit may borrow."""
    return {
        "pools": {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()},
        "warnings": list(warnings.filters),
        "filters": logging.getLogger("lightning.pytorch.utilities.rank_zero").filters[:],
        "matplotlib": {key: matplotlib.rcParams[key] for key in ("font.size", "axes.spines.top")},
    }


def busy(seed, folder):
    train = kr.Simulator(kr.System(qubit_detuning=(90,), coupling=(8,)), duration=2, dt=0.1).records(60, seed=seed)
    readout = kr.fit_readout(train, kr.KerrReservoir.random(3, seed=seed), solver="fused")
    refitted = kr.refit_readout(readout, train[:20])
    design = kr.design_readout(train[:40], train[40:], kr.DesignSettings(nodes=2, steps=5, solver="fused"))
    rivals = {"gru": kr.RecurrentNetwork(steps=3, seed=seed), "twin": kr.Twin()}
    kr.compare(train[:40], train[40:], readout.reservoir, baselines=rivals, solver="fused", out=folder / str(seed))
    network = kr.RecurrentNetwork(steps=3, seed=seed).fit(train)
    return [each.predict_proba(train.traces) for each in (readout, refitted, design, network)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("short_searches")
def test_two_threads_fit_as_one_does_and_change_nothing_for_a_third(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "0")
    expected = [busy(seed, tmp_path / "alone") for seed in range(2)]
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        lasting, restored = lasting_state(), restored_state()
        fits = [pool.submit(busy, seed, tmp_path / "together") for seed in range(2)]
        while not all(fit.done() for fit in fits):
            assert lasting_state() == lasting
            threading.Event().wait(0.005)
        assert (lasting_state(), restored_state()) == (lasting, restored)
    np.testing.assert_allclose([fit.result() for fit in fits], expected, atol=1e-3)


def test_a_fit_hides_only_its_own_banners_and_rewinds_no_generator(caplog, monkeypatch):
    logger, draws = logging.getLogger("lightning.pytorch.utilities.rank_zero"), []
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("lightning"), "propagate", True)

    def meanwhile(*_):
        draws.append(random.random())
        with ThreadPoolExecutor(1) as other:
            other.submit(logger.warning, "from another thread").result()

    monkeypatch.setattr(kr.ReadoutModule, "on_train_end", meanwhile)
    monkeypatch.setattr(kr.ReadoutModule, "on_train_start", meanwhile)
    with caplog.at_level(logging.INFO):
        kr.fit_readout(small_fits.shots(30, 0), kr.KerrReservoir.random(2), solver="fused")
    assert set(caplog.messages) == {"from another thread"}
    assert len(set(draws)) == len(draws) > 0


def test_warnings_are_hidden_or_named_only_in_the_thread_that_asks():
    with warnings.catch_warnings(record=True, action="always") as caught, ThreadPoolExecutor(1) as other:
        with about("q3"):
            warn("named")
            with ignoring_warnings():
                warn("hidden")
                other.submit(warn, "elsewhere").result()
        warn("afterwards")
    assert [str(each.message) for each in caught] == ["q3: named", "elsewhere", "afterwards"]


@pytest.mark.usefixtures("undrawn")
def test_a_job_that_a_cluster_gave_another_rank_still_writes_its_events(monkeypatch, tmp_path):
    monkeypatch.setattr(rank_zero_only, "rank", 2)
    kr.compare(small_fits.shots(30, 0), small_fits.shots(30, 1), baselines=[], solver="fused", out=tmp_path)
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()
    assert ("head/loss" in tags["scalars"], "confusion" in tags["images"], rank_zero_only.rank) == (True, True, 2)
