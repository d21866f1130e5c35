"""kerr-predict: label a file of shots."""

from dataclasses import dataclass
from pathlib import Path

from kerr_readout.cli.common import Common, OdeOptions
from kerr_readout.cli.config import build
from kerr_readout.cli.data import FileData, announce
from kerr_readout.cli.job import Values, note_unused, own_output
from kerr_readout.cli.models import open_model
from kerr_readout.files import require_not_input
from kerr_readout.methods.qubits import AnyModel
from kerr_readout.reservoir.readout import networks_of, running_with
from kerr_readout.workflows.labelling import write_labels


@dataclass(frozen=True)
class ModelOnFile(Common):
    model: Path
    data: FileData
    out: Path
    solver: str | None
    ode: OdeOptions
    methods: tuple[str, ...] = ()

    def open_model(self) -> AnyModel:
        self.claim_resources()
        require_not_input(self.out, [self.model, *self.data.paths])
        note_unused("the model has its own front end", "data.intermediate_frequency", "data.calibrate")
        note_unused("nothing is simulated, designed or tested", "cache_dir", "cache_limit", "data.test_shots")
        note_unused("only train.py gives a diagnosis", "data.qubit_frequency", "data.played")
        model = open_model(self.model, self.methods)
        if not networks_of(model):
            note_unused("this model has no network", "solver", "ode", "device")
        return running_with(model, self.ode.solver(self.solver), self.device)


def run(values: Values) -> None:
    config = build(ModelOnFile, values)
    model = config.open_model()
    out = own_output(config.out)
    note_unused("every shot is labelled", "data.train_shots", "seed")
    note_unused("the columns follow the model's own qubits", "data.tones")
    count = write_labels(model, config.data.open(model), out, config.shows_progress, announce)
    print(f"Wrote {count:,} labels to {out}")
