"""What a run found, in plain words, and the command to type next."""

import re
import shlex
import shutil
import sys
import sysconfig
from dataclasses import dataclass, fields
from pathlib import Path

from kerr_readout.data.shots import joined_remarks
from kerr_readout.data.spec import ORDERS, FileSpec, listed
from kerr_readout.methods.contract import FROM_SHOTS, Role, class_path
from kerr_readout.methods.fidelity import JointScore, Outcome, lead, outcome
from kerr_readout.report.page import Shown, with_margin
from kerr_readout.report.run_folder import EXAMPLE_SHOTS, MODEL, method_path
from kerr_readout.reservoir.readout import networks_of
from kerr_readout.tasks.comparison import Comparison, Status, health_of
from kerr_readout.tasks.plan import NETWORK, TAUGHT, TAUGHT_FILTER, TAUGHT_TITLES, TWIN
from kerr_readout.twin.diagnosis import Diagnosis

# A model knows its own qubits, so these describe only labels that are to be learnt from.
_FOR_TRAINING = ("tones", "bit_order", "averaged", "interleaved")
_PLAIN_WORD = re.compile(r"[\w./\-]+", re.ASCII)

_TAILORING = "One tailored to the device closes much of the gap to the twin"


@dataclass(frozen=True)
class Invocation:
    """How the run was started.

    Attributes:
        checkout: The checkout whose script was run; None for an installed command, or a call from Python.
        keys_for_tailoring: Those that repeat the run with another reservoir; None if no command line does.
    """

    checkout: Path | None = None
    keys_for_tailoring: tuple[str, ...] | None = None

    def command(self, name: str, *keys: str) -> str:
        return shlex.join([*self._program(name), *keys])

    def _program(self, name: str) -> list[str]:
        if self.checkout is None:
            installed = Path(sysconfig.get_path("scripts"), f"kerr-{name}")
            return [installed.name if shutil.which(installed.name) or not installed.exists() else str(installed)]
        script = shown_path(self.checkout / ("train.py" if name == "train" else f"scripts/{name}.py"))
        has_own_environment = Path(sys.prefix).resolve() == (self.checkout / ".venv").resolve()
        return [shown_path(self.checkout / "scripts/run") if has_own_environment else sys.executable, script]


def shown_path(path: Path) -> str:
    """From the current folder, if it is inside that."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def layout_keys(spec: FileSpec) -> list[str]:
    """The `data.` keys with which a model reads this file, or another of the same layout."""
    values = {field.name: getattr(spec, field.name) for field in fields(FileSpec)}
    defaults = {field.name: field.default for field in fields(FileSpec)}
    # A label column must be named, so that it is not read as samples. Labels from elsewhere are not the new shots'.
    if spec.labels in ORDERS or spec.labels_path:
        del values["labels"]
    return [
        f"data.{key}={key_value(value)}"
        for key, value in values.items()
        if value != defaults[key] and key not in _FOR_TRAINING
    ]


def key_value(value: object, is_inside: bool = False) -> str:
    """As it is typed after a key. The commands quote a name that stands alone themselves."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{key_value(item, True)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(key_value(item, True) for item in value) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    if is_inside and not _PLAIN_WORD.fullmatch(str(value)):
        return "'" + str(value).replace("'", "\\'") + "'"
    return str(value)


def verdict(comparison: Comparison) -> list[str]:
    if comparison.is_at_chance:
        return ["No method can be recommended."]
    best = comparison.best(*FROM_SHOTS) or comparison.main
    if NETWORK in comparison.scores:
        findings = _standings(comparison, best)
    elif comparison.has_traces:
        findings = [f"{comparison.titles[best]} reads best: {Shown.of(comparison.scores[best])}."]
    else:
        return [*_on_chip(comparison), *_on_points(comparison, best)]
    best_filter = comparison.best(Role.FILTER)
    if NETWORK in comparison.scores and best_filter and not _beats(comparison, best, best_filter):
        findings.append("Nothing here is clearly better than that filter.")
    return [*_on_chip(comparison), *findings, *_doubts(comparison.diagnoses)]


def _beats(comparison: Comparison, name: str, other: str) -> bool:
    return outcome(comparison.scores[name], comparison.scores[other]) == Outcome.BEATS


def _on_chip(comparison: Comparison) -> list[str]:
    """Names the qubits whose figures cannot be used as they are."""
    if not comparison.is_chip:
        return []
    statuses = {name: health_of(qubit, comparison.entries).status for name, qubit in comparison.qubits.items()}
    statuses |= dict.fromkeys(comparison.failed, Status.FAILED)
    by_status = {status: [name for name in statuses if statuses[name] == status] for status in Status}
    del by_status[Status.GOOD]
    troubled = [f"{status.capitalize()}: {listed(names)}." for status, names in by_status.items() if names]
    return [f"There are {len(statuses)} qubits. {' '.join(troubled) or 'None is dead or doubtful.'}"]


def _on_points(comparison: Comparison, best: str) -> list[str]:
    """The main method was settled before any test shot was read, so it stays the one to use."""
    main = comparison.main
    mean = ", in the geometric mean over the live qubits" if comparison.is_chip else ""
    findings = [
        f"These are integrated points, so only the methods for points were run. The main one is "
        f"{comparison.titles[main]}: {Shown.of(comparison.scores[main])}{mean}."
    ]
    own = [name for name in comparison.scores if comparison.entries[name].role == Role.OWN]
    rival = comparison.best(Role.FILTER)
    for name in dict.fromkeys(filter(None, [rival, *own, best if _beats(comparison, best, main) else None])):
        if name != main:
            difference, margin = lead(comparison.scores[main], comparison.scores[name])
            findings.append(
                f"On the test shots it {outcome(comparison.scores[main], comparison.scores[name])} "
                f"{comparison.titles[name]}, with a paired difference of {with_margin(abs(difference), margin)}."
            )
    return [
        " ".join(findings),
        "Recording traces would add a weighted filter, the recovery of shots that decay during the readout, and a way "
        "to tell those from bad preparations.",
    ]


def _standings(comparison: Comparison, best: str) -> list[str]:
    """The network against the best filter and against each of the user's own methods, and whatever beats them all."""
    best_filter = comparison.best(Role.FILTER)
    rival = best_filter or comparison.best(Role.RIVAL)
    others = {name: "your method" for name in comparison.scores if comparison.entries[name].role == Role.OWN}
    if rival:
        others = {rival: "the best filter" if best_filter else "the best baseline"} | others
    findings = [_against(comparison, name, what) for name, what in others.items()]
    findings += _on_taught(comparison)
    if best not in (NETWORK, *others) and _beats(comparison, best, NETWORK):
        title = "the twin" if best == TWIN else comparison.titles[best]
        findings.append(f"Best of all is {title}, at {Shown.of(comparison.scores[best])}.")
    return findings


def _on_taught(comparison: Comparison) -> list[str]:
    if not all(name in comparison.scores for name in TAUGHT_TITLES):
        return []
    head = comparison.scores[TAUGHT]
    alike = comparison.scores[TAUGHT_FILTER]
    return [
        f"With a head that the twin taught, a random network reads {Shown.of(head)}. It "
        f"{outcome(head, alike)} a linear filter with the same help, which reads {Shown.of(alike)}."
    ]


def _against(comparison: Comparison, name: str, what: str) -> str:
    own = comparison.scores[NETWORK]
    other = comparison.scores[name]
    subject = "reservoir" if networks_of(comparison.models[NETWORK]) else f"stored model ({comparison.titles[NETWORK]})"
    opening = "In the geometric mean, the" if isinstance(own, JointScore) else "The"
    difference, margin = lead(own, other)
    return (
        f"{opening} {subject} {outcome(own, other)} {what} on the same shots ({comparison.titles[name]}): "
        f"{Shown.of(own)} against {Shown.of(other)}, a paired difference of "
        f"{with_margin(abs(difference), margin)}."
    )


def _doubts(diagnoses: dict[str, Diagnosis]) -> list[str]:
    words = "The twin does not describe this device: {}. So no physical parameters are given."
    doubts = [[words.format(each.doubts[0])] if each.doubts else [] for each in diagnoses.values()]
    return joined_remarks(doubts, list(diagnoses))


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

    def after(self, comparison: Comparison) -> tuple[list[str], str]:
        """The sentences that lead up to the command, and the command if there is one."""
        if comparison.is_at_chance:
            return [], ""
        method, advice = comparison.recommended, []
        if comparison.advises_tailoring and not any(each.doubts for each in comparison.diagnoses.values()):
            if (keys := self.invocation.keys_for_tailoring) is not None:
                command = self.invocation.command("train", *keys, "reservoir=tailored")
                return [f"This network is random. {_TAILORING}:"], command
            advice.append(f"This network is random. {_TAILORING}: set the reservoir to tailored.")
        title = comparison.titles[method]
        own = comparison.models[method].users_class
        if method in self.unsaved or (own and not _is_importable(own)):
            return [*advice, f"The method to use is {title}, which only your own program can run."], ""
        if method not in (comparison.best(*FROM_SHOTS), comparison.main):
            advice.append("The test shots do not choose the method, since its score would then be too high.")
        advice.append(f"To label shots with this run's {title}, put their file in data.path:")
        model = method_path(self.folder, method, comparison.main)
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
