defaults:
  - common
  - ode
  - system: dispersive
  - data: simulated
  - optional shot_counts@data: design_${data}
  - _self_
  - experiment: null
  - launcher: null
  - override hydra/job_logging: none

out: null                 # null: model.safetensors in the run folder
drift: 0.0                # train on nine devices, with χ and the drive off by up to this share
trainer:                  # add any argument of Lightning's Trainer with a +
  strategy: null          # ddp shares each batch among processes
  devices: null           # how many on each machine
  num_nodes: null
design:
  nodes: 5
  limits:
    alpha: 1.9            # spectral norm of W_R
    nonlinearity: 0.1     # Λ_k
    mu: 10.0              # |W_I|
    gamma: [0.02, 4.0]
    graph: all-to-all     # or chain
  starts: 1               # rounds from a random network
  swaps: 0                # rounds that redraw one node of a good network
  steps: 1000
  polish_steps: 0
  batch: 256
  learning_rate: 0.05
  readout: null           # as a share of the record
  scatter: 0.0            # train against this relative fabrication error
  noise: 0.0              # train against this rms noise on the measured nodes
  photon_scale: null      # train against a chip's vacuum and measurement noise at this scale
  amplifier_noise: 0.0    # and against this many added photons
  window: 0.1             # such a chip's nodes are measured for this share of the readout time
  solver: torchdiffeq     # or fused
  seed: 0

hydra:
  help:
    app_name: "kerr-design: tune a reservoir by gradient."
