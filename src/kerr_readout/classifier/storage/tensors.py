"""A whole fit inside a module's `state_dict`, which then holds what a model file does."""

from typing import Any

import torch

from kerr_readout.classifier.contract import State
from kerr_readout.classifier.storage.files import as_arrays, from_arrays
from kerr_readout.classifier.storage.migrations import migrated

FIT = "fit."


def put_fit(state_dict: dict[str, Any], prefix: str, contents: State) -> None:
    state_dict.update({prefix + FIT + name: torch.tensor(array) for name, array in as_arrays(contents).items()})


def take_fit(state_dict: dict[str, Any], prefix: str) -> State | None:
    """Its keys leave `state_dict`, so that torch does not find them unexpected."""
    keys = [key for key in state_dict if key.startswith(prefix + FIT)]
    if not keys:
        return None
    arrays = {key.removeprefix(prefix + FIT): state_dict.pop(key).cpu().numpy().copy() for key in keys}
    version, contents = from_arrays(arrays)
    return migrated(contents, version)
