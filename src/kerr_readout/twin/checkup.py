"""Whether a twin describes shots that it has not seen."""

from collections.abc import Sequence

import numpy as np
import torch

from kerr_readout.records.records import Records, balanced_weights
from kerr_readout.twin.model import Twin

# What may be left over before the twin no longer counts as a description: the share of shots that fit no path; the
# error in the noise's power; and the misfit of the mean traces, as a share of the states' distance.
_STRAYS, _POWER, _MISFIT = 0.015, 0.12, 0.3


@torch.no_grad()
def doubts(held_out: Sequence[tuple[Records, Twin]], expected_error: float) -> list[str]:
    """What speaks against the twin, from shots each given with a twin that they did not train."""
    labels, wrong, strays, powers, excesses = [], [], [], [], []
    for twin in {id(twin): twin for _, twin in held_out}.values():
        shots = Records.concatenate([part for part, other in held_out if other is twin]).with_states(twin.states)
        traces, flagged, _ = twin.calibration.screen(shots.traces)
        if flagged.all():
            continue
        white, own = twin.white(twin.frontend(traces[~flagged])), shots.labels[~flagged]
        likelihoods = twin.likelihoods(white)
        residuals = twin.residuals(white, (likelihoods * twin.priors.T[own]).argmax(dim=1))
        labels.append(own)
        wrong.append((likelihoods @ twin.priors).argmax(dim=1).numpy() != own)
        strays.append(twin.is_stray(residuals))
        powers.append((residuals**2).mean(axis=(1, 2)))
        excesses.append(_mean_misfit(residuals, own, twin))
    if not labels:
        return ["there are no sound held-out shots to check it on"]
    truth, power, twin = np.concatenate(labels), np.concatenate(powers), held_out[0][1]
    count, error, found = len(truth), balanced_weights(truth) @ np.concatenate(wrong), []
    chance = 1 - 1 / len(twin.states)
    if error > chance - 3 * (chance * (1 - chance) / count) ** 0.5:
        return ["it reads the held-out shots no better than chance could"]
    if (stray := np.concatenate(strays).sum()) > _STRAYS * count + 3 * (_STRAYS * count) ** 0.5 + 1:
        found.append(f"{stray / count:.1%} of the held-out shots fit none of its paths")
    if (
        error
        > 1.25 * expected_error + 3 * (max(expected_error, error / 2) * (1 / count + 1 / twin.counts.sum())) ** 0.5
    ):
        found.append(f"it expects an error of {expected_error:.3f} and makes {error:.3f}")
    for state in np.unique(truth):
        ratio, values = np.median(power[truth == state]), len(twin.whitener)
        if abs(np.log(ratio)) > _POWER + 1 / twin.counts.min() + 5 / (values * (truth == state).sum()) ** 0.5:
            found.append(f"the noise of state {twin.states[state]} has {ratio:.2f} times the power that it expects")
    own_parts = twin.device.resonator.own_parts()[: len(twin.states)].var(axis=0).sum()
    unexplained = own_parts / twin.device.steady[: len(twin.states)].var(axis=0).sum()
    if (misfit := max(np.mean(excesses), unexplained)) > _MISFIT**2:
        found.append(f"no resonator gives the mean traces: {misfit**0.5:.0%} of their difference is left over")
    return found


def _mean_misfit(residuals: np.ndarray, labels: np.ndarray, twin: Twin) -> float:
    """The mean residuals' power beyond what chance gives, as a share of the states' squared distance."""
    size, worst = residuals[0].size, 0.0
    for state in np.unique(labels):
        own = residuals[labels == state]
        by_chance = (size + 4 * (2 * size) ** 0.5) / len(own) + 30 / twin.counts[state]
        worst = max(worst, float((own.mean(axis=0) ** 2).sum() - by_chance))
    return worst / float(torch.pdist(twin.templates[: len(twin.states)]).square().mean() + 1e-30)
