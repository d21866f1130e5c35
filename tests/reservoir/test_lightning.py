"""`ReadoutModule` under a user's own Trainer."""

from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from sklearn.metrics import balanced_accuracy_score, log_loss
from sklearn.utils.class_weight import compute_sample_weight
from small_fits import OPTIMISERS, new_module, shots, trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import kerr_readout as kr

pytestmark = [
    pytest.mark.filterwarnings("ignore::lightning.pytorch.utilities.warnings.PossibleUserWarning"),
    pytest.mark.filterwarnings("ignore:The head's fit did not converge"),
]
TRAIN, HELD = shots(101, 0), shots(75, 1)


def loader(records, batch_size):
    return DataLoader(TensorDataset(torch.tensor(records.traces), torch.tensor(records.labels)), batch_size)


def fitted(optimizer="newton", epochs=50, train=TRAIN, **options):
    module = new_module(optimizer)
    trainer(epochs, **options).fit(module, kr.RecordsDataModule(train, HELD, batch_size=OPTIMISERS[optimizer]))
    return module


@pytest.mark.parametrize(("optimizer", "step"), [("newton", 1), ("lbfgs", 1), ("adam", 4), ("adam", 6)])
def test_a_resumed_fit_ends_where_an_unbroken_one_does(optimizer, step, tmp_path):
    """Adam has four steps an epoch, so it resumes once at an epoch's end and once in the middle."""
    every_step = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, every_n_train_steps=1)
    whole = fitted(optimizer, 6, callbacks=[every_step], enable_checkpointing=True)
    resumed, data = new_module(optimizer), kr.RecordsDataModule(TRAIN, HELD, batch_size=OPTIMISERS[optimizer])
    trainer(6).fit(resumed, data, ckpt_path=tmp_path / f"step={step}.ckpt")
    stopped = torch.load(tmp_path / f"step={step}.ckpt")["state_dict"]
    assert not torch.allclose(stopped["head.weights"], whole.head.weights, atol=1e-4)
    np.testing.assert_allclose(resumed.head.vector(), whole.head.vector(), atol=1e-6)


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs"])
def test_a_converged_fit_resumes_to_itself_unless_the_shots_are_new(optimizer, tmp_path):
    last = ModelCheckpoint(tmp_path, every_n_train_steps=1)
    whole = fitted(optimizer, callbacks=[last], enable_checkpointing=True)
    same, other = new_module(optimizer), new_module(optimizer)
    trainer(50).fit(same, kr.RecordsDataModule(TRAIN), ckpt_path=last.best_model_path)
    trainer(50).fit(other, kr.RecordsDataModule(HELD), ckpt_path=last.best_model_path)
    np.testing.assert_allclose(same.head.vector(), whole.head.vector(), atol=1e-6)
    assert other.loss == pytest.approx(fitted(optimizer, train=HELD).loss, rel=1e-4)


def test_a_checkpoint_of_a_step_monitors_that_steps_loss(tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="head/loss", every_n_train_steps=1)
    module = fitted("newton", 2, callbacks=[best], enable_checkpointing=True)
    assert best.best_model_score.item() == pytest.approx(module.loss, rel=1e-6)


def test_a_second_fit_is_that_of_its_own_shots():
    module, other = fitted(), shots(60, 2, contrast=-0.4)
    trainer(50).fit(module, kr.RecordsDataModule(other))
    assert module.converged
    np.testing.assert_allclose(module.head.vector(), fitted(train=other).head.vector(), atol=1e-6)


def test_a_trainer_goes_on_when_it_is_given_more_epochs():
    module, own, data = new_module(), trainer(1), kr.RecordsDataModule(TRAIN)
    own.fit(module, data)
    own.fit_loop.max_epochs = 50
    own.fit(module, data)
    np.testing.assert_allclose(module.head.vector(), fitted().head.vector(), atol=1e-6)


def test_predict_gives_each_shots_logits_in_order():
    module, traces = fitted(), torch.tensor(HELD.traces)
    sources = [
        kr.RecordsDataModule(TRAIN, test=HELD, batch_size=16),
        kr.RecordsDataModule(TRAIN, HELD),
        loader(HELD, 7),
        DataLoader(traces, 32),
    ]
    for source in sources:
        torch.testing.assert_close(torch.cat(trainer().predict(module, source)), module(traces), atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_checkpoint_loads_from_its_path_alone(dtype, tmp_path):
    reservoir = kr.KerrReservoir.random(3, seed=5, dt=np.float64(0.2), solver=kr.Solver(method="midpoint"))
    settings = kr.HeadSettings(l2=np.float64(0.01), window=(0.5, 1.0))
    module, own = kr.ReadoutModule(reservoir, kr.LinearHead(3, 3, bias=True), settings).to(dtype), trainer(2)
    own.fit(module, kr.RecordsDataModule(TRAIN))
    own.save_checkpoint(tmp_path / "fit.ckpt")
    loaded = kr.ReadoutModule.load_from_checkpoint(tmp_path / "fit.ckpt", weights_only=True)
    torch.testing.assert_close(loaded(torch.tensor(HELD.traces)), module(torch.tensor(HELD.traces)), atol=0, rtol=0)
    assert (loaded.settings, loaded.optimizer) == (settings, "newton")


def test_a_checkpoint_asks_for_what_is_the_users_own_code(tmp_path):
    module, own = kr.ReadoutModule(new_module().reservoir, nn.Linear(6, 3), optimizer=torch.optim.Adam), trainer(1)
    own.fit(module, kr.RecordsDataModule(TRAIN))
    own.save_checkpoint(path := tmp_path / "fit.ckpt")
    with pytest.raises(kr.InputError, match=r"your own Linear.*head=…"):
        kr.ReadoutModule.load_from_checkpoint(path)
    loaded = kr.ReadoutModule.load_from_checkpoint(path, head=nn.Linear(6, 3))
    assert torch.equal(loaded.head.weight, module.head.weight)
    with pytest.raises(kr.InputError, match="an optimizer="):
        trainer(1).fit(loaded, kr.RecordsDataModule(TRAIN))


def test_a_stored_checkpoint_opens_and_one_from_a_later_release_does_not(tmp_path):
    path = Path(__file__).parents[1] / "stored/module-v1.ckpt"
    traces = torch.tensor(HELD.traces)
    torch.testing.assert_close(kr.ReadoutModule.load_from_checkpoint(path)(traces), fitted()(traces), atol=0.02, rtol=0)
    later = torch.load(path)
    later["kerr_readout"]["version"] += 1
    torch.save(later, tmp_path / "later.ckpt")
    with pytest.raises(kr.InputError, match="newer version"):
        kr.ReadoutModule.load_from_checkpoint(tmp_path / "later.ckpt")


@pytest.mark.parametrize("batch_size", [1, 8, 75])
def test_logged_values_weigh_each_state_alike_at_any_batch_size(batch_size):
    module = fitted()
    logits = module(torch.tensor(HELD.traces)).detach().double()
    weights = compute_sample_weight("balanced", HELD.labels)
    loss = np.mean([log_loss(HELD.labels, each.softmax(dim=1), sample_weight=weights) for each in logits.unbind(dim=1)])
    fidelity = balanced_accuracy_score(HELD.labels, logits[:, -1].argmax(dim=1))
    first, second = trainer().validate(module, [loader(HELD, batch_size), loader(TRAIN, 50)], verbose=False)
    assert first == pytest.approx({"val_loss/dataloader_idx_0": loss, "val_fidelity/dataloader_idx_0": fidelity}, 1e-4)
    assert second["val_loss/dataloader_idx_1"] != pytest.approx(loss, 1e-3)
    tested = trainer().test(module, kr.RecordsDataModule(TRAIN, test=HELD, batch_size=batch_size), verbose=False)
    assert tested[0] == pytest.approx({"test_loss": loss, "test_fidelity": fidelity}, 1e-4)

    module.optimizer, own = (lambda parameters: torch.optim.SGD(parameters, 0.0)), trainer(1)
    own.fit(module, loader(HELD, batch_size))
    penalty = module.settings.penalty(len(HELD)) * module.head.weights.detach().square().sum().item()
    assert own.callback_metrics["head/loss"].item() == pytest.approx(loss + penalty, 1e-4)


@pytest.mark.parametrize("monitor", ["val_loss", "head/loss"])
def test_early_stopping_and_the_best_checkpoint_follow_a_logged_value(monitor, tmp_path):
    history = []
    watch = lightning.pytorch.callbacks.LambdaCallback(
        on_train_epoch_end=lambda own, _: history.append(own.callback_metrics[monitor].item())
    )
    best = ModelCheckpoint(tmp_path, monitor=monitor, save_on_train_epoch_end=True)
    stop = EarlyStopping(monitor, min_delta=0.01, patience=2)
    fitted("adam", 100, callbacks=[watch, stop, best], enable_checkpointing=True)
    assert 3 < len(history) < 100
    assert best.best_model_score.item() == min(history)
    assert torch.load(best.best_model_path)["epoch"] == np.argmin(history)


def test_a_trainer_can_overfit_a_batch():
    module, own = new_module("adam"), trainer(30, overfit_batches=1)
    own.fit(module, kr.RecordsDataModule(TRAIN, batch_size=20))
    assert (module(torch.tensor(TRAIN.traces[:20]))[:, -1].argmax(dim=1) == 0).all()


def test_newton_refuses_a_head_with_a_frozen_part():
    (module := new_module()).head.angles.requires_grad_(False)
    with pytest.raises(kr.InputError, match="part frozen"):
        trainer().fit(module, kr.RecordsDataModule(TRAIN))


def test_one_trainer_fits_two_readouts():
    own, reservoir = trainer(100), kr.KerrReservoir.random(3)
    first, second = (kr.fit_readout(TRAIN, reservoir, trainer=own) for _ in range(2))
    np.testing.assert_allclose(second.head.vector(), first.head.vector())


def test_batches_take_each_shot_once_in_an_order_of_their_own():
    state, batches = torch.get_rng_state(), kr.RecordsDataModule(TRAIN, batch_size=32).train_dataloader()
    first, second = (torch.cat([traces[:, 0, 0] for traces, _ in batches]) for _ in range(2))
    assert not torch.equal(first, second)
    assert sorted(first.tolist()) == sorted(second.tolist()) == sorted(TRAIN.traces[:, 0, 0].tolist())
    assert torch.equal(state, torch.get_rng_state())
