"""Each default stands once, in `conf/`, where `--help` shows it. A signature takes its own from there."""

from importlib.resources import files
from types import SimpleNamespace
from typing import Any

from omegaconf import OmegaConf


def preset(name: str) -> Any:
    """The keys of conf/<name>.yaml as attributes, with lists as tuples."""
    text = files("kerr_readout.conf").joinpath(f"{name}.yaml").read_text(encoding="utf-8")
    keys: Any = OmegaConf.create(text)
    for hydras_own in ("defaults", "hydra"):
        keys.pop(hydras_own, None)
    return _as_attributes(OmegaConf.to_container(keys, resolve=True))


def _as_attributes(value: object) -> object:
    if isinstance(value, dict):
        return SimpleNamespace(**{key: _as_attributes(item) for key, item in value.items()})
    return tuple(value) if isinstance(value, list) else value
