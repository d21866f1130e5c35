# @package _global_
# submitit on this machine, to try a sweep before it goes to Slurm.
defaults:
  - override /hydra/launcher: submitit_local

threads: 1
hydra:
  launcher:
    timeout_min: 600
  sweeper:
    max_batch_size: ${cores:}   # this executor has no queue: it starts a whole batch at once
