"""The studies of `reproduce.py only=beyond` and `only=lab`."""

from benchmarks.studies import beyond, coverage, drift, feedline, lab, pulses

_BEYOND = {
    "limit": ("The Bayes limit", beyond.bayes_limit),
    "designs": ("Designed reservoirs", beyond.designs),
    "few_shots": ("Every method from 40 shots", beyond.few_shots),
    "headline": ("Error against calibration shots", beyond.headline),
}
_LAB = {
    "devices": ("Synthetic lab devices", lab.devices),
    "coverage": ("The twin's intervals and error budget", coverage.coverage),
    "drift": ("Drifts that are missed, and shots that are refused", drift.drift),
    "feedline": ("A synthetic feedline", feedline.feedline),
    "pulses": ("Designed pulses", pulses.pulses),
}
GROUPS = {"beyond": _BEYOND, "lab": _LAB}
