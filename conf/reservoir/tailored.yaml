# Fit a twin to the training shots, and design a network on the twin's. The keys are those of `design` in design.yaml.
_target_: kerr_readout.DesignSettings
nodes: 5
limits:
  alpha: 1.9
  nonlinearity: 0.1
  mu: 10.0
  gamma: [0.02, 4.0]
  graph: all-to-all
starts: 4
swaps: 6
steps: 500
polish_steps: 2500
batch: 256
learning_rate: 0.05
readout: null             # as a share of the record; null: as early as costs next to nothing
scatter: 0.0
noise: 0.0
photon_scale: null
amplifier_noise: 0.0
window: 0.1
solver: fused             # or torchdiffeq: the same gradient, tens of times slower
seed: 0
warm_effort: 0.4          # the share of the rounds that is run from a shipped start; null runs all, from random ones
