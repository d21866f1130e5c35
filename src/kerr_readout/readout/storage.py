"""Models as safetensors files. Nothing in them is executed."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError, safe_open

from kerr_readout.errors import InputError
from kerr_readout.files import require_readable, write_bytes
from kerr_readout.readout.frontend import Frontend
from kerr_readout.readout.head import HeadSettings, LinearHead
from kerr_readout.readout.model import Readout
from kerr_readout.reservoir.network import KerrReservoir

FORMAT = "kerr-readout-model"
VERSION = 1
DESIGNS = Path(__file__).parent / "designs"
_PLAIN_FIELDS = ("dt", "time_unit", "samples", "readout_index", "notes")


def save_readout(readout: Readout, path: str | Path) -> None:
    """Write the whole fitted pipeline, atomically."""
    frontend = asdict(readout.frontend)
    groups = {
        "frontend": {name: frontend.pop(name) for name in ("offset", "centre", "axes")},
        "reservoir": {name: value.cpu().numpy() for name, value in readout.reservoir.state_dict().items()},
        "head": {name: value.cpu().numpy() for name, value in readout.head.state_dict().items()},
        "reference": readout.reference,
    }
    arrays = {
        f"{group}.{name}": np.array(value, order="C") for group in groups for name, value in groups[group].items()
    }
    description = {name: getattr(readout, name) for name in _PLAIN_FIELDS}
    description |= {"states": readout.states, "frontend": frontend, "settings": asdict(readout.settings)}
    text = json.dumps(description, default=lambda value: value.tolist())
    write_bytes(path, safetensors.numpy.save(arrays, {"format": FORMAT, "version": str(VERSION), "description": text}))


def load_readout(path: str | Path) -> Readout:
    """Open a model written by this or any earlier release."""
    require_readable(Path(path))
    try:
        with safe_open(path, framework="numpy") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise InputError(f"{path} is a safetensors file, but not a kerr-readout model.")
            if int(metadata["version"]) > VERSION:
                raise InputError(
                    f"{path} is a model from a newer version (format {metadata['version']}; this release reads "
                    f"up to {VERSION}). Upgrade kerr-readout."
                )
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        return _assemble(json.loads(metadata["description"]), arrays)
    except InputError:
        raise
    except (SafetensorError, KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is truncated, damaged or not a model: {error}") from None


def designed_readout(system: str) -> Readout:
    """The designed reservoir, with its head, that ships for "dispersive" or "jc"."""
    shipped = {path.stem: path for path in DESIGNS.glob("*.safetensors")}
    if system not in shipped:
        raise InputError(
            f"No designed reservoir ships for {system}, only for {' and '.join(sorted(shipped))}. "
            "Make one with scripts/design.py and pass it as reservoir.path."
        )
    return load_readout(shipped[system])


def _assemble(description: dict, arrays: dict[str, np.ndarray]) -> Readout:
    def group(prefix: str) -> dict:
        return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}

    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds NaN or infinite values")
    reservoir, states = KerrReservoir(**group("reservoir.")), tuple(description["states"])
    head = LinearHead(len(states), reservoir.nodes, bias="head.bias" in arrays)
    head.load_state_dict({name: torch.from_numpy(value) for name, value in group("head.").items()})
    settings: dict = {
        key: tuple(value) if isinstance(value, list) else value for key, value in description["settings"].items()
    }
    readout = Readout(
        frontend=Frontend(**description["frontend"], **group("frontend.")),
        reservoir=reservoir,
        head=head,
        states=states,
        settings=HeadSettings(**settings),
        reference=group("reference."),
        **{name: description[name] for name in _PLAIN_FIELDS},
    )
    if not 0 <= readout.readout_index < len(readout.ends):
        raise ValueError("its readout time lies outside its record")
    return readout
