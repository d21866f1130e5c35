"""A run's loss, figures and hyperparameters, for TensorBoard."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.summary_pb2 import Summary

from kerr_readout.files import Output
from kerr_readout.report.page import Section
from kerr_readout.reservoir.trainer import writing_logs

_FOLDER = "tensorboard"


class _EventLogger(TensorBoardLogger):
    def save(self) -> None:
        """The settings are among the events. Lightning's own hparams.yaml would outlive its run."""


@contextmanager
def open_logger(output: Output) -> Iterator[TensorBoardLogger]:
    """TensorBoard would merge two runs' events, so beside an earlier run these wait in the scratch folder."""
    suffix = f".kerr-{output.kind}"
    earlier = list((output.folder / _FOLDER).glob(f"events.out.tfevents.*{suffix}"))
    output.stale.update(earlier)
    elsewhere = (output.scratch / _FOLDER).absolute() if output.stale else None
    logger = _EventLogger(
        output.folder, _FOLDER, "", default_hp_metric=False, sub_dir=elsewhere, filename_suffix=suffix
    )
    with writing_logs():
        try:
            yield logger
        finally:
            logger.finalize("success")


def _flatten(values: dict[str, Any], prefix: str = "") -> dict[str, float | str]:
    flat: dict[str, float | str] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value if isinstance(value, bool | int | float) else str(value)
    return flat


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
            logger.experiment.file_writer.add_summary(Summary(value=[Summary.Value(tag=picture.name, image=image)]), 0)
