"""The command that a run suggests. It works as it is printed."""

import sys
from dataclasses import dataclass
from pathlib import Path

from kerr_readout.classifier.methods import FROM_SHOTS, class_path
from kerr_readout.classifier.model import users_class
from kerr_readout.records.spec import FileSpec
from kerr_readout.tasks.classify.comparison import Comparison
from kerr_readout.tasks.classify.verdict import Verdict
from kerr_readout.tasks.invocation import Invocation, layout_keys, shown_path
from kerr_readout.tasks.run_folder import EXAMPLE_SHOTS, MODEL, method_path

_TAILORING = "One tailored to the device closes much of the gap to the twin"


@dataclass(frozen=True)
class NextSteps:
    """
    Attributes:
        spec: The run's file of shots. Without one, the folder holds a few shots to try.
        unsaved: The methods that could not be stored.
    """

    folder: Path
    invocation: Invocation
    spec: FileSpec | None
    unsaved: frozenset[str] = frozenset()

    def after(self, verdict: Verdict, comparison: Comparison) -> tuple[list[str], str]:
        """The sentences that lead up to the command, and the command if there is one."""
        if verdict.method is None:
            return [], ""
        advice = []
        if verdict.advises_tailoring:
            if (keys := self.invocation.keys_for_tailoring) is not None:
                command = self.invocation.command("train", *keys, "reservoir=tailored")
                return [f"This network is random. {_TAILORING}:"], command
            advice.append(f"This network is random. {_TAILORING}: set the reservoir to tailored.")
        title = comparison.titles[verdict.method]
        own = users_class(comparison.methods[verdict.method])
        if verdict.method in self.unsaved or (own and not _is_importable(own)):
            return [*advice, f"The method to use is {title}, which only your own program can run."], ""
        if verdict.method != comparison.best(*FROM_SHOTS) and verdict.method != comparison.main:
            advice.append("The test shots do not choose the method, since its score would then be too high.")
        advice.append(f"To label shots with this run's {title}, put their file in data.path:")
        model = method_path(self.folder, verdict.method, comparison.main)
        return advice, self._labelling(model, own, self.spec or self._examples(comparison))

    def exporting(self, has_spacing: bool) -> tuple[list[str], str]:
        """As `after`, for weights from mean traces."""
        if not has_spacing:
            return ["A controller needs the time between samples. Run again with it, as in data.dt=1ns."], ""
        keys = f"model={shown_path(self.folder / MODEL)}", "target=shfqa", f"out={shown_path(self.folder / 'weights')}"
        advice = (
            "To write them for a controller, choose the target: shfqa, qblox, qua or qick. It names what it must know. "
            "If these are the SHFQA's own scope traces, in volts:"
        )
        return [advice], self.invocation.command(
            "export", *keys, "acquisition.scale=1", "acquisition.demodulated=false"
        )

    def _examples(self, comparison: Comparison) -> FileSpec:
        """A chip's are its first qubit's."""
        qubit = next(iter(comparison.qubits)) if comparison.is_chip else None
        return FileSpec(shown_path(self.folder / EXAMPLE_SHOTS), qubit=qubit)

    def _labelling(self, model: Path, own: type | None, spec: FileSpec) -> str:
        return self.invocation.command(
            "predict",
            f"model={shown_path(model)}",
            *([f"methods=[{class_path(own)}]"] if own else []),
            *layout_keys(spec),
            f"out={shown_path(self.folder / 'labels.csv')}",
        )


def _is_importable(kind: type) -> bool:
    return kind.__module__ != "__main__" and getattr(sys.modules.get(kind.__module__), kind.__qualname__, None) is kind
