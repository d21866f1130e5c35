defaults:
  - common
  - system: dispersive
  - data: simulated
  - optional shot_counts@data: export_${data}
  - _self_
  - override hydra/job_logging: none

model: null               # null: the design that ships for this system
kappa: null               # κ/2π, such as 2MHz
photon_scale: 100.0       # photons in a node at |β| = 1
out: null                 # a folder; null: the run folder
robustness:
  scatter: [0.01, 0.05, 0.1]
  noise: [0.03, 0.1, 0.3]
  chips: 10

hydra:
  help:
    app_name: "kerr-export: the physical parameters of a model, and its tolerance of errors."
