"""What a checkpoint says of a `ReadoutModule`'s arguments. They are plain values, so that loading unpickles nothing."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import nn

from kerr_readout.errors import InputError
from kerr_readout.reservoir.head import HeadSettings, LinearHead
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.solver import Solver

CHECKPOINT_VERSION = 1
# Stands for an argument that is the user's own code.
_OWN = "own"


def describe_arguments(reservoir: nn.Module, head: nn.Module, settings: HeadSettings, optimizer: Any) -> dict[str, Any]:
    window = settings.window and tuple(map(float, settings.window))
    plain = {"l2": settings.l2 and float(settings.l2), "window": window, "max_steps": int(settings.max_steps)}
    return {
        "reservoir": _describe_module(reservoir),
        "head": _describe_module(head),
        "settings": asdict(settings) | plain,
        "optimizer": optimizer if isinstance(optimizer, str) else {"kind": _OWN},
    }


def _describe_module(module: nn.Module) -> dict[str, Any]:
    if type(module) is KerrReservoir:
        dt = module.dt and float(module.dt)
        arguments = {"nodes": module.nodes, "inputs": module.inputs, "dt": dt, "solver": asdict(module.solver)}
        return {"kind": "reservoir", "arguments": arguments, "dtype": module.gamma.dtype}
    if type(module) is LinearHead:
        states, nodes = module.weights.shape
        arguments = {"states": states, "nodes": nodes, "bias": module.bias is not None}
        return {"kind": "head", "arguments": arguments, "dtype": module.weights.dtype}
    return {"kind": _OWN, "name": type(module).__name__}


def as_module(argument: str, given: nn.Module | Mapping[str, Any]) -> nn.Module:
    """The module itself; or from a description, one of its shape, for the checkpoint's weights to fill."""
    if not isinstance(given, Mapping):
        return given
    if given["kind"] == _OWN:
        raise InputError(
            f"This checkpoint's {argument} is your own {given['name']}, whose code no file holds. Give one of that "
            f"shape: ReadoutModule.load_from_checkpoint(path, {argument}=…)."
        )
    dtype: torch.dtype = given["dtype"]
    arguments = given["arguments"]
    if given["kind"] == "head":
        return LinearHead(**arguments).to(dtype)
    return KerrReservoir.random(**arguments | {"solver": Solver(**arguments["solver"])}).to(dtype)


def require_readable_version(version: int) -> None:
    if version > CHECKPOINT_VERSION:
        raise InputError(f"This checkpoint has format {version}, from a newer release. Upgrade kerr-readout.")
