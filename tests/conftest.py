"""Heavy imports stay inside the fixtures: xdist's controller loads this file too, before any worker starts."""

import gc
import importlib
import os
import sys
from typing import NamedTuple
from unittest import mock

import pytest
from hypothesis import settings

import kerr_readout as kr

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# The suite runs a process a core.
os.environ["OMP_NUM_THREADS"] = "1"
# Many tests start a Python of their own, which would compile the package anew each time.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
gc.set_threshold(200_000)  # as the commands do, since collecting during the imports frees nothing


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """Also where a library has its own variable set, or was loaded before this file."""
    import torch
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(1)
    threadpool_limits(1, "blas")


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    """One record cache for all workers."""
    base = tmp_path_factory.getbasetemp()
    return (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"


@pytest.fixture(scope="session")
def simulator(cache):
    return kr.Simulator(kr.System(), backend="fused", cache_dir=cache)


@pytest.fixture(scope="session")
def held_out(simulator):
    return simulator.records(2400, split="test")


@pytest.fixture(scope="session")
def readout(simulator):
    return kr.fit_readout(simulator.records(40), kr.KerrReservoir.random())


@pytest.fixture(scope="session")
def lab_readout():
    """Fitted with every stage of the front end in use: demodulation, binning, centring and rotation."""
    from lab import lab_shots

    train = kr.Records.from_arrays(*lab_shots(300, states=3, samples=450, noise=3, tone=0.1), "2ns")
    return kr.fit_readout(train, kr.KerrReservoir.random(), intermediate_frequency="50MHz", solver="fused")


@pytest.fixture
def short_searches(monkeypatch):
    """For tests of what goes on around a fit. A twin tries fewer starts and teaches less, and a network fewer scales.

    Probabilities are calibrated at fewer times. The tests of how well each method reads, the main job, the first page
    and the docs' examples keep the whole searches.
    """
    from kerr_readout.twin.starts import guesses

    shortened = {
        "twin.fitting.guesses": lambda *arguments: guesses(*arguments)[:2],
        "twin.fitting._HEATS": ((1, 3),),
        "twin.fitting._FINALISTS": 1,
        "twin.fitting._SETTLING_STEPS": 6,
        "design.network.taught_head._MOST_SHOTS": 2000,
        "design.network.taught_head._TIMES": 4,
        "design.network.taught_head._FINALISTS": 1,
        "design.network.taught_filter._SHOTS": 4000,
        "methods.odds._KNOTS": 6,
        "methods.odds._COURSE_SHOTS": 300,
        "reservoir.tuning._LIFETIMES": (1.5, 6.0),
        "reservoir.tuning._GAINS": (0.5,),
    }
    for name, value in shortened.items():
        monkeypatch.setattr(f"kerr_readout.{name}", value)


@pytest.fixture
def no_rivals(monkeypatch):
    """For designs on a device with no echo. The search for one that may hide takes half of their time."""
    monkeypatch.setattr("kerr_readout.twin.driven.fit._RIVAL_DELAYS", ())
    monkeypatch.setattr("kerr_readout.twin.driven.fit._LATE_DELAYS", ())


@pytest.fixture
def short_designs(monkeypatch, no_rivals):
    """For tests of what goes on around a pulse's design. It takes fewer steps, and has fewer draws and slots."""
    shortened = {
        "twin.driven.fit._DRAWS": 2,
        "twin.driven.fit._RINGINGS": (),
        "twin.driven.fit._ECHO_DELAYS": (3.5,),
        "design.pulse.tuning._ITERATIONS": 70,
        "design.pulse.design._CURVE": (0.3, 1.0),
        "design.pulse.forecast._DRAWN_SHOTS": 6000,
    }
    for name, value in shortened.items():
        monkeypatch.setattr(f"kerr_readout.{name}", value)


@pytest.fixture
def undrawn(monkeypatch):
    """For tests that look at no picture. Figures are still built, but each is saved as one pixel."""
    from PIL import Image

    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda _, file, **options: Image.new("RGB", (1, 1)).save(file, "png")
    )


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, cache, monkeypatch, capsys):
    """Run a command's real entry point in this process, from an empty folder."""
    from hydra._internal.hydra import Hydra

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("KERR_READOUT_CACHE", str(cache))
    get_mode = Hydra.get_mode

    def typed_mode(hydra, config_name, overrides):
        """Hydra composes a config once more only to look for `hydra.mode`, which none of ours sets."""
        is_typed = any(each.startswith("hydra.mode=") for each in overrides)
        return get_mode(hydra, config_name, overrides) if is_typed else None

    monkeypatch.setattr(Hydra, "get_mode", typed_mode)

    @mock.patch.dict(os.environ)
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        try:
            entry_points = importlib.import_module(
                "benchmarks.speed.main" if name == "benchmark" else "kerr_readout.cli"
            )
            getattr(entry_points, "main" if name == "benchmark" else name)()
            code = 0
        except SystemExit as stop:
            code = stop.code
        return Result(code, *capsys.readouterr())

    return run
