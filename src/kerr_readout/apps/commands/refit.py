"""kerr-refit: adapt a stored model to a few new shots."""

from dataclasses import replace

from kerr_readout.apps.commands.predict import ModelOnFile
from kerr_readout.apps.config import build
from kerr_readout.apps.job import Values, note_unused, own_output
from kerr_readout.classifier.evaluation import unchecked_score
from kerr_readout.classifier.feedline import Feedline
from kerr_readout.errors import require_at_least
from kerr_readout.files import require_not_input
from kerr_readout.readout.refit import refit_readout
from kerr_readout.report.numbers import Shown
from kerr_readout.tasks.split import MOST_TRAIN_SHOTS, shuffled


def run(values: Values) -> None:
    config = build(ModelOnFile, values)
    old = config.open_model()
    out = own_output(config.out)
    count = MOST_TRAIN_SHOTS if config.data.train_shots is None else config.data.train_shots
    require_at_least("data.train_shots", count, 1)
    data = config.data
    if not isinstance(old, Feedline):
        note_unused("this model reads one qubit", "data.tones")
        data = replace(data, tones=None)
    file = data.open(old)
    require_not_input(out, file.paths)
    shots = file.load(shuffled(file.labels, file.usable, config.seed)[:count])
    new = refit_readout(old, shots)
    new.save(out)
    before, after = (unchecked_score(model, shots) for model in (old, new))
    print(
        f"On these {len(shots):,} shots the stored model has a fidelity of {Shown(before.fidelity, before.interval)}, "
        f"and the refitted one {Shown(after.fidelity, after.interval)}, which is optimistic: it has seen them.\n"
        f"Wrote {out}"
    )
