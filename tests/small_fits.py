"""Fits that take a moment. Run as a script, it does them all over as many processes as its first argument says."""

import sys
from functools import partial

import lightning
import numpy as np
import torch

import kerr_readout as kr

# Each with its batch size.
OPTIMISERS = {"newton": None, "lbfgs": None, "adam": 30}
DESIGNS = {
    "plain": {"solver": "torchdiffeq"},
    "noisy": {"noise": 0.1, "scatter": 0.05, "amplifier_noise": 0.5, "starts": 2},
    "chip": {"photon_scale": 50},
}


def shots(count, seed, contrast=0.5):
    """Three states, of unequal counts and in order, so that no two batches or processes get the same mix."""
    random = np.random.default_rng(seed)
    labels = np.sort(random.choice(3, count, p=[0.5, 0.3, 0.2]))
    means = contrast * np.array([np.ones(24), -np.ones(24), np.sign(np.arange(24) - 8.5)])
    return kr.Records.from_arrays((means[labels] + random.normal(size=(count, 24))).astype(np.float32), labels, 0.1)


def new_module(optimizer="newton"):
    chosen = partial(torch.optim.Adam, lr=0.05) if optimizer == "adam" else optimizer
    return kr.ReadoutModule(kr.KerrReservoir.random(3, dt=0.1, solver="fused"), kr.LinearHead(3, 3), optimizer=chosen)


def trainer(epochs=1, **options):
    off = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return lightning.Trainer(max_epochs=epochs, **{"accelerator": "cpu", "devices": 1, **off, **options})


def all_fits(processes):
    spread = {"strategy": "ddp", "devices": processes} if processes > 1 else {}
    train, held, found = shots(101, 0), shots(75, 1), {}
    for name, batch_size in OPTIMISERS.items():
        module, own = new_module(name).double(), trainer(3 if name == "lbfgs" else 12, **spread)
        own.fit(module, kr.RecordsDataModule(train, held, batch_size=batch_size))
        logged = [own.callback_metrics[key].item() for key in ("head/loss", "val_loss", "val_fidelity")]
        found[name] = [*module.head.vector(), *logged]
    readout = kr.fit_readout(train, kr.KerrReservoir.random(3), solver="fused", trainer=trainer(50, **spread))
    found["fit_readout"] = readout.head.vector()
    for name, options in DESIGNS.items():
        settings = kr.DesignSettings(**{"nodes": 2, "steps": 12, "batch": 33, "solver": "fused"} | options)
        design = kr.design_readout(train, held, settings, trainer=spread)
        found[name] = np.concatenate([design.head.vector(), *(each.ravel() for each in design.reservoir.network)])
    if own.global_rank:
        # A fit of one process inside the group must not wait for the others.
        kr.fit_readout(train, kr.KerrReservoir.random(3), solver="fused")
    return found


if __name__ == "__main__":
    # Each process saves its own, since gloo can abort one that exits just after a gather.
    results = all_fits(int(sys.argv[1]))
    np.savez(f"rank-{torch.distributed.get_rank()}.npz", **results)
