"""kerr-predict: label a file of shots."""

from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from kerr_readout.apps.cli import Values, launch
from kerr_readout.apps.config import build
from kerr_readout.apps.settings import Common, FileData
from kerr_readout.files import csv_rows
from kerr_readout.readout.refit import require_compatible, require_same_scale
from kerr_readout.readout.storage import load_readout


@dataclass(frozen=True)
class PredictConfig(Common):
    model: Path
    data: FileData
    out: Path


def predict(values: Values) -> None:
    config = build(PredictConfig, values)
    config.claim_threads()
    config.data.protect(config.out, config.model)
    readout = load_readout(config.model).to(config.device)
    file = config.data.open(readout, labelled=False)
    require_compatible(readout, file.samples, file.channels, file.dt, file.time_unit)
    require_same_scale(readout, next(file.traces(file.usable[:: max(1, len(file.usable) // 64)]))[1])
    blank, written = [""] * (len(readout.states) + 1), 0
    with (
        csv_rows(config.out) as write,
        tqdm(total=len(file.usable), unit="shot", disable=not config.shows_progress) as bar,
    ):
        write(["label", *(f"p_{name}" for name in readout.states)])
        for shots, traces in file.traces(file.usable):
            for shot, probabilities in zip(shots, readout.predict_proba(traces), strict=True):
                # A dropped shot keeps its row, so that row n is always shot n.
                for _ in range(shot - written):
                    write(blank)
                write([readout.states[probabilities.argmax()], *(float(f"{p:.7g}") for p in probabilities)])
                written = shot + 1
            bar.update(len(shots))
        for _ in range(len(file.labels) - written):
            write(blank)
    print(f"Wrote {len(file.usable):,} labels to {config.out}")


def main() -> None:
    launch("predict", predict)
