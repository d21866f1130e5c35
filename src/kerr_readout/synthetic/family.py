"""Random devices with the troubles of today's chips, each of which a device has or lacks by chance."""

from dataclasses import replace

import numpy as np

from kerr_readout.synthetic.lab_device import Amplifier, Crossing, LabDevice

# The share of devices with each.
_THREE_STATES = 0.2
_STEADY_LEAKAGE = 0.25
_THRESHOLDS = 0.15
_WARM = 0.15
_SHORT_PULSE = 0.4
_PURCELL_FILTER = 0.35
_PHASE_SENSITIVE = 0.3
_ECHO = 0.2
_SPUR = 0.25
_WANDER = 0.25
_TONE = 0.2
_GAUSSIAN = 0.25


def random_device(seed: int) -> LabDevice:
    """Rates are drawn in κ where that is what matters."""
    random = np.random.default_rng([seed, 2])

    def has(share: float) -> bool:
        return random.random() < share

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    kappa = random.uniform(1.8, 5)
    states = 3 if has(_THREE_STATES) else 2
    step = kappa * random.uniform(0.5, 1.1) * (0.7 if states == 3 else 1)
    lowest = step * ((states - 1) / 2 + random.uniform(-0.15, 0.15))
    # A transmon's steps shrink up the ladder.
    detunings = lowest - step * np.arange(states + 1) ** 0.9
    device = LabDevice(
        states,
        kappa,
        tuple(detunings),
        signal=random.uniform(1.8, 3),
        lifetime=log_uniform(3e3, 5e4),
        heating=log_uniform(4e4, 1e6),
        misprepared=random.uniform(0.03, 0.15) if has(_WARM) else random.uniform(0, 0.015),
        kerr=-kappa * random.uniform(0, 0.08),
        pulse=(random.uniform(20, 150), random.uniform(850, 1100) if has(_SHORT_PULSE) else np.inf),
        overshoot=random.choice([1, 1.5]),
        direct=random.choice([0, 0.5, 1]),
        colour=random.uniform(0, 0.5),
    )
    if has(_STEADY_LEAKAGE):
        device = replace(device, leakage=random.uniform(8e3, 3e4))
    elif has(_THRESHOLDS / (1 - _STEADY_LEAKAGE)):
        far = detunings[-2] - kappa * random.uniform(0.8, 2)
        crossing = Crossing(states - 1, random.uniform(0.15, 0.35), random.uniform(0.01, 0.04))
        device = replace(device, detunings=(*detunings, far), crossings=(crossing,))
    if has(_PURCELL_FILTER):
        width = kappa * log_uniform(1.5, 10)
        device = replace(device, purcell=(width, width * random.uniform(-0.15, 0.15)))
    if has(_PHASE_SENSITIVE):
        device = replace(device, amplifier=Amplifier(kappa * log_uniform(2, 10), log_uniform(0.08, 0.5)))
    if has(_ECHO):
        device = replace(device, echo=(random.uniform(-0.3, 0.3), random.uniform(20, 90)))
    if has(_SPUR):
        device = replace(device, spur=(random.uniform(0.1, 0.6), random.uniform(-8, 8)))
    if has(_WANDER):
        device = replace(device, wander=(0.04, random.uniform(0.03, 0.2), 0.15))
    if has(_TONE):
        device = replace(device, tone=random.uniform(20, 60))
    if has(_GAUSSIAN):
        shape = random.uniform(450, 650), random.uniform(150, 250)
        device = replace(device, gaussian=shape, signal=1.4 * device.signal)
    return device
