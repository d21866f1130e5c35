defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

only: null                # any of: shots, reservoir, ensemble, startup, records, qubits, files
quick: false              # tiny sizes: checks that everything runs, and measures nothing
out: outputs/benchmark.md

hydra:
  output_subdir: null
  run:
    dir: .
