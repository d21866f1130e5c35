import errno
import gc
import inspect
import runpy
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from filelock import FileLock

from kerr_readout import Records, Simulator, System, cache, set_cache_limit
from kerr_readout.cache import cached, fingerprint
from kerr_readout.simulate import split_step

QUICK = Simulator(System(drive=1), duration=0.5)


@pytest.mark.parametrize("backend", ["torchsde", "fused"])
def test_more_shots_or_threads_leave_earlier_shots_unchanged(backend):
    simulator = replace(QUICK, backend=backend)
    few = simulator.records(10, seed=3)
    torch.set_num_threads(2)
    try:
        many = simulator.records(600, seed=3)
    finally:
        torch.set_num_threads(1)
    np.testing.assert_array_equal(few.traces, many.traces[:10])
    np.testing.assert_array_equal(
        Records.concatenate(list(simulator.stream(600, seed=3, first=300))).traces, many.traces[300:]
    )
    assert many.labels[:6].tolist() == [0, 1, 2, 3, 0, 1]


def test_seeds_splits_and_blocks_are_independent():
    base = QUICK.records(512).traces
    others = QUICK.records(256, seed=1).traces, QUICK.records(256, split="test").traces, base[256:]
    for other in others:
        assert abs(np.corrcoef(base[:256].ravel(), other.ravel())[0, 1]) < 0.06


def test_every_setting_that_matters_changes_the_cache_key():
    changes = {
        "model": "jc", "qubit_detuning": (170, 130), "coupling": (17, 13), "chi": (1, 2), "crosstalk": 0.5,
        "cavity_detuning": 0.1, "drive": 1j, "qubit_decay": 0.02, "dephasing": 0.1, "purcell": True,
        "efficiency": 0.5, "detection": "heterodyne", "phase": 1,
    }  # fmt: skip
    assert {*changes, "drive_dt"} == {field.name for field in fields(System)}
    variants = [replace(QUICK, system=replace(QUICK.system, **{key: value})) for key, value in changes.items()]
    pulses = [((1, 2), 0.1), ((1, 2), 0.2), ((2, 1), 0.1)]
    variants += [replace(QUICK, system=replace(QUICK.system, drive=drive, drive_dt=dt)) for drive, dt in pulses]
    numerics = {"duration": 1, "dt": 0.05, "step": 0.005, "cutoff": 20, "backend": "fused"}
    variants += [QUICK, *(replace(QUICK, **{key: value}) for key, value in numerics.items())]
    assert len({fingerprint(simulator.description()) for simulator in variants}) == len(variants)


def test_cached_records_are_reused_and_damaged_ones_remade(tmp_path, monkeypatch):
    simulator = replace(QUICK, cache_dir=tmp_path)
    first = simulator.records(20).traces
    assert not np.array_equal(simulator.records(20, initial_states=[0, 0, 0, 1]).traces, first)
    with monkeypatch.context() as patch:
        patch.setattr(Simulator, "_block", lambda *_: pytest.fail("simulated again"))
        np.testing.assert_array_equal(simulator.records(200).traces[:20], first)
    for entry in tmp_path.rglob("*.safetensors"):
        entry.write_bytes(entry.read_bytes()[:-100])
    np.testing.assert_array_equal(simulator.records(20).traces, first)


def test_parallel_jobs_compute_an_entry_once(tmp_path):
    calls = []

    def compute():
        calls.append(1)
        time.sleep(0.2)
        return {"values": np.arange(3)}

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: cached(tmp_path, "key", "entry", compute), range(4)))
    assert len(calls) == 1
    assert all(result["values"].tolist() == [0, 1, 2] for result in results)


def test_a_finished_block_frees_its_state_without_a_collection(monkeypatch):
    states, start = [], split_step.SplitStep.start
    monkeypatch.setattr(
        split_step.SplitStep, "start", lambda self, kets: states.append(weakref.ref(self.draws)) or start(self, kets)
    )
    gc.disable()
    try:
        QUICK.records(1)
        assert states
        assert all(state() is None for state in states)
    finally:
        gc.enable()


def test_the_cache_drops_what_was_used_least_recently_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_limit", [3500])
    (tmp_path / "mine").mkdir()
    (mine := tmp_path / "mine/model.safetensors").write_bytes(bytes(9000))
    made = []

    def use(name):
        cache.cached(tmp_path, "key", name, lambda: made.append(name) or {"values": np.zeros(1000, np.uint8)})
        time.sleep(0.02)  # file times are coarse

    for name in "abcadacb":
        use(name)
    assert "".join(made) == "abcdb"
    assert mine.exists()
    assert sum(path.stat().st_size for path in tmp_path.glob("*/?.safetensors")) <= 3500


@pytest.mark.filterwarnings("ignore:The cache in")
@pytest.mark.parametrize(
    ("owner", "call"),
    [(Path, "read_bytes"), (Path, "replace"), (Path, "stat"), (Path, "unlink"), (Path, "glob"), (FileLock, "_release")],
)
def test_a_stale_handle_anywhere_in_the_cache_is_a_miss(owner, call, tmp_path, monkeypatch):
    def stale(*_, **__):
        raise OSError(errno.ESTALE, "Stale file handle")

    cached(tmp_path, "first", "entry", lambda: {"x": np.zeros(3)})
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_limit", [1.0])
        patch.setattr(cache, "_room", {})
        patch.setattr(owner, call, stale)
        found = [cached(tmp_path, key, "entry", lambda: {"x": np.zeros(3)})["x"].tolist() for key in ("first", "new")]
    assert found == [[0, 0, 0]] * 2


def test_the_config_may_set_no_limit_on_the_cache(monkeypatch):
    monkeypatch.setattr("kerr_readout.defaults.preset", lambda name: SimpleNamespace(cache_limit=None))
    assert runpy.run_path(inspect.getfile(set_cache_limit))["_limit"] == [np.inf]
