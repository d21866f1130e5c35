defaults:
  - common
  - system: dispersive
  - data: simulated
  - _self_
  - launcher: null
  - override hydra/job_logging: none

# Or lab: a synthetic transmon behind a noisy amplifier, in ADC counts. Or chip: six qubits' integrated points, in volts.
source: system
shots: 2000
out: outputs/records.h5
split: simulated          # any name; each name and seed is an independent stream of shots
shards: 1
shard: null               # which shard this job makes; null with shards > 1 joins them

hydra:
  help:
    app_name: "kerr-simulate: write simulated shots to HDF5."
  run:
    dir: .
