"""`design.py`: a network's design on simulated shots or a lab's, with its curve in TensorBoard."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from kerr_readout.design.network.settings import DesignSettings
from kerr_readout.errors import SettingError
from kerr_readout.files import output_in, require_free_file, require_not_input, user_path
from kerr_readout.report.run_folder import MODEL, run_output
from kerr_readout.reservoir.readout import Readout
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.tasks.sources import Source, design_splits, file_spec
from kerr_readout.workflows.compare import RunFolder


def design_file(
    source: Source,
    out: str | Path | None,
    settings: DesignSettings | None = None,
    *,
    folder: str | Path | RunFolder | None = None,
    train_shots: int | None = None,
    test_shots: int | None = None,
    drift: float = 0.0,
    calibrate: bool | None = None,
    intermediate_frequency: float | str | None = None,
    trainer: dict[str, Any] | None = None,
    notes: Mapping[str, str] | None = None,
    seed: int = 0,
    device: str = "cpu",
    cache_dir: str | Path | None = None,
    progress: bool = False,
    **options: Any,
) -> Readout:
    """What `design.py` does: get the shots, tune a network on them with `design_readout`, and save it.

    Examples:
        >>> settings = kr.DesignSettings(steps=20, solver="fused")
        >>> kr.design_file("shots.npz", "mine.safetensors", settings, dt=0.025).notes["validation_shots"]
        200

    Args:
        source: A `Simulator`, or a file of one qubit's labelled shots.
        out: The model's file. None makes it the `folder`'s `model.safetensors`, in place of an earlier run there.
        settings: What may change, and how long to search.
        folder: For TensorBoard's events. None writes none.
        train_shots: How many the gradient sees. None is `design_shots`' default, or four fifths of a file.
        test_shots: How many choose among rounds. None is that default too, or a fifth of a file.
        drift: Share simulated shots among nine devices, with χ and the drive off by up to this share.
        calibrate: Whether to derive the front end from the shots. None does so unless they are simulated.
        intermediate_frequency: Demodulate at this frequency, such as "50MHz". None looks for a tone.
        trainer: Arguments of each round's Lightning Trainer. Of several processes, only the first writes.
        notes: Text to store with the model.
        seed: Of the simulated shots, or of a file's split.
        device: Where torchdiffeq runs.
        cache_dir: Keeps the finished rounds, so that the same call resumes.
        progress: Show progress bars.
        **options: For a file, as for `read_records`.
    """
    spec = file_spec(source, options)
    if not spec and not isinstance(source, Simulator):
        raise SettingError("source", "must be a Simulator or a file. For shots in memory, call design_readout.")
    run = RunFolder(user_path(folder), "folder") if isinstance(folder, str | Path) else folder
    if not (path := out or (run and run.path / MODEL)):
        raise SettingError("out", "is needed, or else a folder.")
    inputs = spec.paths if spec else []
    require_free_file(path)
    require_not_input(path, inputs)
    if spec:
        if drift:
            raise SettingError("drift", "varies the simulated device, so it cannot use data=file.")
        shots = design_splits(spec, (train_shots, test_shots), seed)

    # Lightning loads last, so that a bad file is refused at once.
    from kerr_readout.design.network.search import design_readout, design_shots
    from kerr_readout.reservoir.trainer import leads

    if isinstance(source, Simulator):
        counts = {"train_shots": train_shots, "test_shots": test_shots}
        given = {key: count for key, count in counts.items() if count is not None}
        shots = design_shots(source, **given, drift=drift, seed=seed)
    search = partial(
        design_readout,
        *shots,
        settings,
        calibrate=calibrate,
        intermediate_frequency=intermediate_frequency,
        device=device,
        resume_dir=cache_dir,
        trainer=trainer,
    )
    if not leads(trainer or {}):
        return search()
    with _recording(run, out, inputs) if run else nullcontext((path, None)) as (target, on_round):
        readout = search(on_round=on_round, progress=progress)
        readout.notes |= notes or {}
        readout.save(target)
    return readout


@contextmanager
def _recording(
    run: RunFolder, out: str | Path | None, inputs: list[Path]
) -> Iterator[tuple[str | Path, Callable[[int, float], None]]]:
    """Where the model goes, and what logs each round's loss."""
    from kerr_readout.report.tensorboard import open_logger

    files = run.config_files
    own = output_in(run.path, files, "design") if out else run_output(run.path, [MODEL, *files], inputs, run.key)
    with own as output, open_logger(output) as logger:
        yield out or output.path(MODEL), lambda index, loss: logger.log_metrics({"design/validation_loss": loss}, index)
        output.add(files)
