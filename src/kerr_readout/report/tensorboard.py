"""A run's loss, figures and hyperparameters, for TensorBoard."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary

from kerr_readout.readout.trainer import writing_logs
from kerr_readout.report.page import Section


def open_logger(folder: Path) -> TensorBoardLogger:
    # TensorBoard would merge an earlier run's events in this folder with the new ones.
    for events in (folder / "tensorboard").glob("events.out.tfevents.*"):
        events.unlink()
    return TensorBoardLogger(folder, name="tensorboard", version="", default_hp_metric=False)


def _flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value if isinstance(value, bool | int | float) else str(value)
    return flat


@writing_logs()
def log_run(
    logger: TensorBoardLogger, config: dict[str, Any], metrics: dict[str, Any], sections: Sequence[Section]
) -> None:
    own = metrics.get("reservoir", {})
    results = {key: own[key] for key in ("fidelity", "peak_fidelity", "readout_time") if key in own}
    results |= {
        f"qubits/{name}/error": qubit["error"]
        for name, qubit in metrics["qubits"].items()
        if qubit.get("error") is not None
    }
    results |= {f"baselines/{name}": entry["fidelity"] for name, entry in metrics["baselines"].items()}
    logger.log_hyperparams(_flatten(config), results | metrics.get("headline", {}))
    for section in sections:
        for picture in section.pictures:
            # The page's own PNG goes in as it is; add_figure would draw it again.
            image = Summary.Image(encoded_image_string=picture.png)
            logger.experiment._get_file_writer().add_summary(
                Summary(value=[Summary.Value(tag=picture.name, image=image)]), 0
            )
    logger.finalize("success")
