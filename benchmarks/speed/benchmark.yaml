defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# Any of: shots, reservoir, ensemble, startup, busy, predict, pulse, jobs, points, twin, tailored, feedline, exported_c,
# records, qubits, files, big_feedline, chip
only: null
quick: false              # tiny sizes: checks that everything runs, and measures nothing
out: outputs/benchmark.md

hydra:
  run:
    dir: .
