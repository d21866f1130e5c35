import os
import signal
import subprocess
import sys
import warnings

import lightning
import numpy as np
import pytest
import torch
from lab import lab_shots
from torch import nn

import kerr_readout as kr
from kerr_readout.reservoir.readout import plain_loop

pytestmark = pytest.mark.filterwarnings("ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def test_the_modules_train_in_a_plain_loop(simulator, held_out):
    model = nn.Sequential(kr.KerrReservoir.random(nodes=5, dt=0.025, solver="fused"), kr.LinearHead(4, 5))
    train, optimiser = simulator.records(200), torch.optim.Adam(model.parameters(), 0.1)
    for _ in range(60):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(torch.tensor(train.traces))[:, 280], torch.tensor(train.labels)).backward()
        optimiser.step()
    assert [name for name, _ in model.named_parameters()] == ["1.weights", "1.angles"]
    assert kr.score(kr.Readout.from_modules(*model, train), held_out).fidelity > 0.9


def test_two_channels_drive_one_input_as_i_plus_iq():
    reservoir, signal = kr.KerrReservoir.random(dt=0.1), torch.randn(3, 9, 2)
    torch.testing.assert_close(reservoir(signal), reservoir(torch.view_as_complex(signal)))


@pytest.mark.parametrize(
    "options",
    [
        {"method": "dopri5", "rtol": 1e-8, "atol": 1e-9},
        {"adjoint": True},
        {"method": "dopri5", "adjoint": True, "rtol": 1e-7},
    ],
)
def test_other_methods_and_the_adjoint_give_the_same_response_and_gradient(options):
    reservoir = kr.KerrReservoir.random(2, dt=0.1).double()
    signal = torch.randn(2, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0), requires_grad=True)
    usual, other = reservoir(signal), reservoir(signal, **options)
    torch.testing.assert_close(other, usual, atol=1e-4, rtol=0)
    torch.testing.assert_close(
        *(torch.autograd.grad(x.sin().sum(), signal)[0] for x in (usual, other)), atol=1e-3, rtol=0
    )


def test_a_tolerance_is_obeyed():
    reservoir, signal = kr.KerrReservoir.random(dt=1.0).double(), 3 * torch.ones(1, 4, dtype=torch.float64)
    exact = reservoir(signal, method="dopri8", rtol=1e-11, atol=1e-11)
    loose, tight = ((reservoir(signal, method="bosh3", rtol=tol, atol=tol) - exact).abs().max() for tol in (1e-2, 1e-6))
    assert tight < loose / 100


@pytest.mark.parametrize(
    ("solver", "unused"), [("torchdiffeq", "fused.solve"), ("fused", "solver.solve_by_torchdiffeq")]
)
def test_the_solver_holds_for_scoring_and_prediction(simulator, monkeypatch, tmp_path, solver, unused):
    monkeypatch.setattr(f"kerr_readout.reservoir.{unused}", None)
    readout, test = (
        kr.fit_readout(simulator.records(8), kr.KerrReservoir.random(), solver=solver),
        simulator.records(8, split="test"),
    )
    readout.save(tmp_path / "model")
    assert kr.score(kr.load_readout(tmp_path / "model"), test).fidelity > 0.5
    assert readout.stream().push(test.traces).shape == (8, 400, 4)


def test_the_pipeline_is_a_module(lab_readout):
    traces, labels = lab_shots(60, states=3, samples=450, noise=3, tone=0.1, seed=3)
    expected, signal = lab_readout.predict_proba(traces), torch.tensor(traces, requires_grad=True)
    logits = lab_readout(signal)[:, lab_readout.readout_index]
    np.testing.assert_allclose(logits.softmax(dim=1).detach(), expected, atol=1e-4)
    assert torch.autograd.grad(logits[:, 0].sum(), signal)[0].abs().max() > 0

    other = kr.fit_readout(
        kr.Records.from_arrays(5 * traces, labels), kr.KerrReservoir.random(seed=4), driver=plain_loop
    )
    other.load_state_dict(lab_readout.state_dict())
    np.testing.assert_allclose(other.double().to("cpu").predict_proba(traces), expected, atol=1e-4)
    assert other.head.weights.dtype == torch.float64


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs"])
def test_a_users_trainer_reaches_the_default_fit(simulator, readout, optimizer):
    module = kr.ReadoutModule(kr.KerrReservoir.random(dt=0.025), kr.LinearHead(4, 5), optimizer=optimizer)
    trainer = lightning.Trainer(max_epochs=200, **QUIET)
    trainer.fit(module, kr.RecordsDataModule(simulator.records(40)))
    assert module.converged
    assert isinstance(trainer.optimizers[0], torch.optim.Optimizer)
    assert float(trainer.callback_metrics["head/loss"]) == pytest.approx(
        readout.notes["loss"], abs=1e-4 if optimizer == "newton" else 0.01
    )


def test_a_users_head_optimiser_and_batches(simulator, held_out):
    reservoir, settings = kr.KerrReservoir.random(dt=0.025, solver="fused"), kr.HeadSettings(window=(0.6, 0.7))
    module = kr.ReadoutModule(reservoir, nn.Linear(10, 4), settings, lambda each: torch.optim.Adam(each, 0.05))
    data = kr.RecordsDataModule(simulator.records(256), held_out[:200], held_out[200:800], batch_size=32)
    trainer = lightning.Trainer(max_epochs=6, **QUIET)
    trainer.fit(module, data)
    assert trainer.callback_metrics["val_fidelity"] > 0.85
    assert trainer.test(module, data, verbose=False)[0]["test_fidelity"] > 0.85


def test_a_trainer_that_stops_early_says_so(simulator):
    module = kr.ReadoutModule(kr.KerrReservoir.random(dt=0.025, solver="fused"), kr.LinearHead(4, 5))
    with pytest.warns(UserWarning, match="did not converge"):
        lightning.Trainer(max_epochs=1, **QUIET).fit(module, kr.RecordsDataModule(simulator.records(40)))


def test_fit_readout_takes_a_trainer_and_its_callbacks(simulator, readout):
    losses = []
    watch = lightning.pytorch.callbacks.LambdaCallback(
        on_train_epoch_end=lambda t, _: losses.append(float(t.callback_metrics["head/loss"]))
    )
    trainer = lightning.Trainer(max_epochs=99, callbacks=[watch], **QUIET)
    own = kr.fit_readout(simulator.records(40), kr.KerrReservoir.random(), solver="fused", trainer=trainer)
    assert losses[0] > losses[-1] == pytest.approx(readout.notes["loss"], abs=1e-5)
    assert own.readout_index == readout.readout_index


@pytest.mark.slow
def test_a_clusters_variables_and_the_default_dtype_change_nothing(simulator, readout, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_3.ckpt").touch()
    for key, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "fit", "SLURM_PROCID": "2", "RANK": "2"}.items():
        monkeypatch.setenv(key, value)
    train, state = simulator.records(40), torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        found = kr.fit_readout(train, kr.KerrReservoir.random()).predict_proba(train.traces)
        rivals = [kind.fit(train).predict(train.traces) for kind in (kr.RecurrentNetwork(steps=3), kr.Twin())]
        kr.design_readout(
            train[:32], train[32:], kr.DesignSettings(nodes=1, steps=2, solver="fused", noise=0.1, scatter=0.1)
        )
        kr.Simulator(kr.System(), duration=0.1).records(1)
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_allclose(found, readout.predict_proba(train.traces), atol=1e-6)
    assert (len(rivals), os.environ["SLURM_PROCID"]) == (2, "2")
    assert torch.equal(state, torch.get_rng_state())


def test_ctrl_c_in_a_fit_stays_ctrl_c(simulator, monkeypatch):
    handler = signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(kr.ReadoutModule, "training_step", lambda *_: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        kr.fit_readout(simulator.records(8), kr.KerrReservoir.random(), solver="fused")
    assert signal.getsignal(signal.SIGINT) == handler


def test_a_fit_on_a_clusters_login_node_passes_on_no_advice_of_lightnings(simulator, tmp_path, monkeypatch):
    (tmp_path / "srun").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with warnings.catch_warnings(record=True, action="always") as caught:
        kr.fit_readout(simulator.records(8), kr.KerrReservoir.random(), solver="fused")
    assert [each.message for each in caught] == []


@pytest.mark.slow
def test_a_program_that_is_terminated_during_a_fit_does_not_exit_as_if_it_were_done():
    program = """
import os, signal
import numpy as np
import kerr_readout as kr
kr.ReadoutModule.on_train_epoch_end = lambda *_: os.kill(os.getpid(), signal.SIGTERM)
shots = kr.Records.from_arrays(np.random.default_rng(0).normal(size=(16, 20)), np.arange(16) % 2)
kr.fit_readout(shots, kr.KerrReservoir.random(), calibrate=False)
"""
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == -signal.SIGTERM


@pytest.mark.slow
def test_a_design_that_is_terminated_exits_as_one(tmp_path):
    program = """
import os, signal, sys
from kerr_readout.design.network.rounds import DesignModule
from kerr_readout.cli import design as main
DesignModule.on_train_batch_end = lambda *_: os.kill(os.getpid(), signal.SIGTERM)
sys.argv[1:] = "data.backend=fused data.duration=1 data.train_shots=64 data.test_shots=64 design.steps=9".split()
main()
"""
    result = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (result.returncode, "Traceback" in result.stderr) == (128 + signal.SIGTERM, False)
    assert not list(tmp_path.rglob("model.safetensors"))
