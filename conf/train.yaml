defaults:
  - common
  - ode
  - system: dispersive
  - data: simulated
  - reservoir: k5
  - head: default
  - trainer: default
  - _self_
  - task: classify
  - experiment: null
  - launcher: null
  - override hydra/job_logging: none

# The twin brings the rows taught and taught_filter with it.
# This list gains mixture for integrated points, and ngrc for a feedline. Also: gru, exact_limit.
# analytic and the limits need a model, and are left out for files.
# A method of your own is named by its class, such as my_lab.MyFilter.
baselines: [boxcar, matched, analytic, per_state, iq, lda, twin, limit]
# torchdiffeq or fused, for the fit and the test. null: torchdiffeq fits and the fused loop tests; a sweep is all fused.
solver: null

hydra:
  help:
    app_name: "kerr-train: fit a Kerr reservoir readout and compare it with the usual filters."
