"""What a command can ask about the job that Hydra is running it in."""

import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from kerr_readout.cli import sweep
from kerr_readout.errors import SettingError
from kerr_readout.files import Files, user_path

# The running job's config, as Hydra composed it.
composed: list[DictConfig] = []


def run_directory() -> Path:
    return Path(HydraConfig.get().runtime.output_dir)


def settings() -> Any:
    """The job's keys as plain values."""
    return OmegaConf.to_container(composed[0], resolve=True)


def config_files() -> Files:
    """What Hydra would write into .hydra before the job starts, and so over an earlier run's. It is told not to."""
    hydra = HydraConfig.get()
    if hydra.output_subdir is not None:
        return {}
    parts = {"config": composed[0], "hydra": HydraConfig.instance().cfg, "overrides": hydra.overrides.task}
    return {f".hydra/{name}.yaml": OmegaConf.to_yaml(part) for name, part in parts.items()}


def in_sweep() -> bool:
    return HydraConfig.get().mode == RunMode.MULTIRUN


def overrides() -> list[str]:
    return list(HydraConfig.get().overrides.task)


def choice(group: str) -> str | None:
    """The preset that a config group ended up with."""
    return HydraConfig.get().runtime.choices.get(group)


def has_own_config() -> bool:
    """Whether a user's config file took part, so that the typed keys alone do not repeat the job."""
    return any(re.match(r"--config-(name|path|dir)|-c[npd]", argument) for argument in sys.argv[1:])


def config_dir_flags() -> list[str]:
    """The `--config-dir` that another command needs to find the same user's files, if one was given."""
    sources = HydraConfig.get().runtime.config_sources or []
    return [f"--config-dir={source.path}" for source in sources if source.provider == "command-line"]


def checkout() -> Path | None:
    """The checkout whose script was run, if one was."""
    script = Path(sys.argv[0]).absolute()
    folders = (script.parent, script.parent.parent) if script.suffix == ".py" else ()
    return next((folder for folder in folders if (folder / "scripts/predict.py").is_file()), None)


def _is_among(override: str, keys: Iterable[str]) -> bool:
    key = override.lstrip("+~").partition("=")[0]
    return any(key == name or key.startswith(f"{name}.") for name in keys)


def typed_keys(*, among: Iterable[str] | None = None, without: Iterable[str] = ()) -> list[str]:
    """The job's keys, or groups of keys, as they could be typed again."""
    kept = (each for each in overrides() if (among is None or _is_among(each, among)) and not _is_among(each, without))
    return [re.sub(r"^([^=]*=)'([^',]*)'$", r"\1\2", override) for override in kept]


def own_output(out: str | Path | None) -> Path:
    """`out`; or if another job of the sweep writes there, with this job's number. None is its folder."""
    if out is None:
        return run_directory()
    return sweep.claim(user_path(out)) if in_sweep() else user_path(out)


def refuse(reason: str, *keys: str) -> None:
    """For keys, or groups of keys, that set up work which this job does not do."""
    if typed := typed_keys(among=keys):
        raise SettingError(typed[0].lstrip("+~").partition("=")[0], f"has no effect here: {reason}. Leave it out.")
