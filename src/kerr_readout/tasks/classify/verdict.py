"""What a run found, in plain words, and what to do next."""

from dataclasses import dataclass

from kerr_readout.classifier.methods import FROM_SHOTS, Role
from kerr_readout.classifier.scoring import LineScore, Outcome, lead, outcome
from kerr_readout.readout.running import networks_of
from kerr_readout.records.places import listed
from kerr_readout.records.shots import joined_remarks
from kerr_readout.report.numbers import Shown, with_margin
from kerr_readout.tasks.classify.baselines import NETWORK, TAUGHT, TAUGHT_FILTER, TAUGHT_TITLES, TWIN
from kerr_readout.tasks.classify.comparison import Comparison
from kerr_readout.tasks.classify.health import Status, health_of
from kerr_readout.twin.diagnosis import Diagnosis


@dataclass(frozen=True)
class Verdict:
    """
    Attributes:
        method: The one to label new shots with; None if none reads these.
        advises_tailoring: Whether a tailored network is the better next step.
    """

    findings: list[str]
    method: str | None
    advises_tailoring: bool = False


def verdict(comparison: Comparison) -> Verdict:
    if all(qubit.is_at_chance(comparison.entries) for qubit in comparison.qubits.values()):
        return Verdict(["No method can be recommended."], None)
    best = comparison.best(*FROM_SHOTS) or comparison.main
    if NETWORK in comparison.scores:
        findings = _standings(comparison, best)
    elif comparison.has_traces:
        findings = [f"{comparison.titles[best]} reads best: {_shown(comparison, best)}."]
    else:
        return Verdict([*_on_chip(comparison), *_on_points(comparison, best)], comparison.recommended)
    doubts = _doubts(comparison.diagnoses)
    best_filter = comparison.best(Role.FILTER)
    if NETWORK in comparison.scores and best_filter and not _beats(comparison, best, best_filter):
        findings.append("Nothing here is clearly better than that filter.")
    findings = [*_on_chip(comparison), *findings, *doubts]
    return Verdict(findings, comparison.recommended, comparison.advises_tailoring and not doubts)


def _beats(comparison: Comparison, name: str, other: str) -> bool:
    return outcome(comparison.scores[name], comparison.scores[other]) == Outcome.BEATS


def _shown(comparison: Comparison, name: str) -> Shown:
    return Shown(comparison.scores[name].fidelity, comparison.scores[name].interval)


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
        f"{comparison.titles[main]}: {_shown(comparison, main)}{mean}."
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
        findings.append(f"Best of all is {title}, at {_shown(comparison, best)}.")
    return findings


def _on_taught(comparison: Comparison) -> list[str]:
    if not all(name in comparison.scores for name in TAUGHT_TITLES):
        return []
    head = comparison.scores[TAUGHT]
    alike = comparison.scores[TAUGHT_FILTER]
    return [
        f"With a head that the twin taught, a random network reads {_shown(comparison, TAUGHT)}. It "
        f"{outcome(head, alike)} a linear filter with the same help, which reads {_shown(comparison, TAUGHT_FILTER)}."
    ]


def _against(comparison: Comparison, name: str, what: str) -> str:
    own = comparison.scores[NETWORK]
    other = comparison.scores[name]
    subject = (
        "reservoir" if networks_of(comparison.methods[NETWORK]) else f"stored model ({comparison.titles[NETWORK]})"
    )
    opening = "In the geometric mean, the" if isinstance(own, LineScore) else "The"
    difference, margin = lead(own, other)
    return (
        f"{opening} {subject} {outcome(own, other)} {what} on the same shots ({comparison.titles[name]}): "
        f"{_shown(comparison, NETWORK)} against {_shown(comparison, name)}, a paired difference of "
        f"{with_margin(abs(difference), margin)}."
    )


def _doubts(diagnoses: dict[str, Diagnosis]) -> list[str]:
    words = "The twin does not describe this device: {}. So no physical parameters are given."
    doubts = [[words.format(each.doubts[0])] if each.doubts else [] for each in diagnoses.values()]
    return joined_remarks(doubts, list(diagnoses))
