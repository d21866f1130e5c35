defaults:
  - common
  - system: dispersive    # its Jaynes–Cummings twin is derived from it
  - reservoir: k5
  - _self_
  - override hydra/job_logging: none

out: outputs/paper
# paper (1 to 8, efficiency, disorder, alpha). A checkout also has beyond (limit, designs, few_shots, headline)
# and lab (devices, coverage, drift, feedline, pulses). Or one of those in brackets, or several: [3,4]
only: paper
quick: false              # a few shots and networks: checks that everything runs, and proves nothing
backend: torchsde         # or fused

hydra:
  help:
    app_name: "kerr-reproduce: the paper's figures, and each of its numbers beside ours."
  run:
    dir: .
