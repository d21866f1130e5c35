"""kerr-refit: adapt a stored model to a few new shots."""

from dataclasses import replace
from functools import partial

from kerr_readout.cli.commands.predict import ModelOnFile
from kerr_readout.cli.config import build
from kerr_readout.cli.data import announce
from kerr_readout.cli.job import Values, note_unused, own_output
from kerr_readout.data.shot_file import heralded
from kerr_readout.data.shots import Shots
from kerr_readout.data.spec import Place
from kerr_readout.errors import require_at_least
from kerr_readout.files import require_free_file, require_not_input
from kerr_readout.methods.qubits import ChipReadout, Feedline, Model
from kerr_readout.methods.score import unchecked_score
from kerr_readout.report.page import Shown, Table
from kerr_readout.reservoir.refit import refit_chip, refit_readout
from kerr_readout.tasks.sources import first_readable, shots_for
from kerr_readout.tasks.split import MOST_TRAIN_SHOTS, shuffled


def run(values: Values) -> None:
    config = build(ModelOnFile, values)
    old = config.open_model()
    out = own_output(config.out)
    require_free_file(out)
    count = MOST_TRAIN_SHOTS if config.data.train_shots is None else config.data.train_shots
    require_at_least("data.train_shots", count, 1)
    data = config.data
    if not isinstance(old, Feedline):
        note_unused("this model reads no feedline", "data.tones")
        data = replace(data, tones=None)
    file = data.open(old).first_round()
    require_not_input(out, file.paths)
    first = first_readable(file, old)
    announce(first)

    def load(place: Place) -> Shots:
        own = first if place == first.place else shots_for(old, file, place)
        return own.load(shuffled(own.labels, heralded(own, own.usable), config.seed)[:count])

    if isinstance(old, ChipReadout):
        new = refit_chip(old, {place.name: partial(load, place) for place in file.places}, driver=None)
        refitted = [place for place in file.places if new.qubits[place.name] is not old.qubits[place.name]]
        rows = [[at.name, *_fidelities(old.qubits[at.name], new.qubits[at.name], load(at))] for at in refitted]
        caption = "Fidelities on the new shots. The refitted ones are optimistic: they have seen them."
        summary = Table(["Qubit", "Stored", "Refitted"], rows, caption).text()
        new.save(out)
    else:
        shots = load(first.place)
        model = refit_readout(old, shots)
        before, after = _fidelities(old, model, shots)
        summary = (
            f"On these {len(shots):,} shots the stored model has a fidelity of {before}, and the refitted one {after}, "
            "which is optimistic: it has seen them."
        )
        model.save(out)
    print(f"{summary}\nWrote {out}")


def _fidelities(old: Model, new: Model, shots: Shots) -> list[str]:
    scores = (unchecked_score(model, shots) for model in (old, new))
    return [str(Shown(score.fidelity, score.interval)) for score in scores]
