"""Every public module, through what torch does to modules."""

import copy

import numpy as np
import pytest
import torch
from small_fits import new_module, shots, trainer
from torch import nn

import kerr_readout as kr

pytestmark = pytest.mark.filterwarnings("ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning")
TRAIN, HELD = shots(101, 0), shots(20, 1)


def fitted():
    trainer(50).fit(module := new_module(), kr.RecordsDataModule(TRAIN, HELD))
    return module


def pulsed_sde(scale):
    lowering = np.diag([1.0, 2**0.5], 1)
    hamiltonian = [scale * lowering.T @ lowering, [1j * (lowering - lowering.T), scale * np.array([1.0, 2.0, 0.0])]]
    return kr.MeasurementSDE(hamiltonian, [scale * 1j * lowering], terms=[lowering + lowering.T], tlist=[0, 1, 2])


def on_traces(module, dtype):
    return module(torch.tensor(HELD.traces, dtype=dtype))


def drift(sde, dtype):
    return sde.f(torch.tensor(0.3, dtype=dtype), sde.initial_state([0, 1], dtype))


def lab(seed):
    return kr.Records.from_arrays(3 * TRAIN.traces + seed, np.array(["g", "e", "f"])[TRAIN.labels], "2ns")


def head(scale):
    module = kr.LinearHead(3, 2, bias=True)
    module.set_vector(scale * (module.vector() + 0.1))
    return module


# For each: one that has been fitted or set up, another of the same shape to load it into, and how to run it.
MODULES = {
    "KerrReservoir": (
        lambda: kr.KerrReservoir.random(3, dt=0.1, seed=1),
        lambda: kr.KerrReservoir.random(3, dt=0.1),
        on_traces,
    ),
    "LinearHead": (
        lambda: head(2),
        lambda: head(1),
        lambda module, dtype: module(torch.linspace(-1, 1, 24, dtype=dtype).reshape(2, 3, 4)),
    ),
    "Readout": (
        lambda: kr.fit_readout(lab(1), kr.KerrReservoir.random(3, seed=1)),
        lambda: kr.Readout(kr.KerrReservoir.random(3)),
        on_traces,
    ),
    "Twin": (lambda: kr.Twin().fit(lab(0)), kr.Twin, on_traces),
    "ReadoutModule": (fitted, new_module, on_traces),
    "MeasurementSDE": (lambda: pulsed_sde(1.3), lambda: pulsed_sde(1), drift),
    "MeasurementSDE of a System": (
        lambda: kr.MeasurementSDE(kr.System(drive=[1j, 2], drive_dt=0.5, phase=0.3, chi=(1, 2)), cutoff=4),
        lambda: kr.MeasurementSDE(kr.System(drive=[0, 0], drive_dt=0.5), cutoff=4),
        drift,
    ),
}


def test_every_public_module_is_among_those_that_round_trip():
    public = {name: getattr(kr, name) for name in dir(kr) if not name.startswith("_")}
    modules = {name for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, nn.Module)}
    assert modules == {name.split()[0] for name in MODULES}


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.filterwarnings("error:Casting complex")
@torch.no_grad()
def test_a_module_round_trips_through_its_state_a_copy_and_double_precision(name, tmp_path):
    make, make_other, run = MODULES[name]
    with torch.enable_grad():
        module, other = make(), make_other()
    expected = run(module, torch.float32)

    torch.save(module.state_dict(), tmp_path / "state.pt")
    other.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    torch.testing.assert_close(run(other, torch.float32), expected)
    assert getattr(other, "states", None) == getattr(module, "states", None)

    precise = copy.deepcopy(module).to(torch.float64)
    torch.testing.assert_close(run(precise, torch.float64), expected.double(), atol=2e-3, rtol=1e-4)
    torch.testing.assert_close(run(module, torch.float32), expected, atol=0, rtol=0)
    torch.testing.assert_close(run(precise.to(torch.float32), torch.float32), expected)
