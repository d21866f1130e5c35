"""`design.py`: a network's design on simulated shots or a lab's, with its curve in TensorBoard."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast

from kerr_readout.data.spec import FileSpec
from kerr_readout.design.network.settings import DesignSettings
from kerr_readout.errors import SettingError
from kerr_readout.files import output_in, require_free_file, require_not_input
from kerr_readout.report.run_folder import MODEL, run_output
from kerr_readout.reservoir.readout import Readout
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.tasks.sources import Counts, design_splits
from kerr_readout.workflows.compare import RunFolder


def design_file(
    source: Simulator | FileSpec,
    counts: Counts,
    settings: DesignSettings,
    folder: RunFolder,
    out: Path | None,
    *,
    drift: float,
    seed: int,
    notes: Mapping[str, str],
    **options: Any,
) -> Readout | None:
    """Save what `design_readout` finds with these `options`: as `out`, or else as the folder's run.

    Of several processes only the leader writes, and the others return None.
    """
    path = out or folder.path / MODEL
    require_free_file(path)
    inputs = source.paths if isinstance(source, FileSpec) else []
    require_not_input(path, inputs)
    if isinstance(source, FileSpec):
        if drift:
            raise SettingError("drift", "varies the simulated device, so it cannot use data=file.")
        shots = design_splits(source, counts, seed)

    # Lightning loads last, so that a bad file is refused at once.
    from kerr_readout.design.network.search import design_readout, design_shots
    from kerr_readout.report.tensorboard import open_logger
    from kerr_readout.reservoir.trainer import leads

    if isinstance(source, Simulator):
        shots = design_shots(source, *cast(tuple[int, int], counts), drift=drift, seed=seed)
    search = partial(design_readout, *shots, settings, **options)
    if not leads(options["trainer"]):
        search(progress=False)
        return None
    files = folder.config_files
    if out:
        own = output_in(folder.path, files, "design")
    else:
        own = run_output(folder.path, [MODEL, *files], inputs, folder.key)
    with own as output, open_logger(output) as logger:
        readout = search(on_round=lambda index, loss: logger.log_metrics({"design/validation_loss": loss}, index))
        readout.notes |= notes
        readout.save(out or output.path(MODEL))
        output.add(files)
    return readout
