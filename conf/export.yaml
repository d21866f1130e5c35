defaults:
  - common
  - system: dispersive
  - data: simulated
  - optional shot_counts@data: export_${data}
  - _self_
  - override hydra/job_logging: none

model: null               # null: the design that ships for this system
methods: []               # classes of your own that it holds, such as [my_lab.MyFilter]
target: chip              # or c, qua, shfqa, qblox, qick
qubit: null               # of a chip's model, only this qubit or these
volts_per_count: 1.0      # one count of the converter, in the unit of the training shots
kappa: null               # κ/2π, such as 2MHz
photon_scale: 100.0       # photons in a node at |β| = 1
out: null                 # a folder; null: the run folder
robustness:
  scatter: [0.01, 0.05, 0.1]
  noise: [0.03, 0.1, 0.3]
  chips: 10
noise:                    # the chip with its real noise
  photon_scales: [1, 3, 10, 30, 100, 1000]
  amplifier: [0, 0.5, 2]  # added photons; [] skips the study
  window: 0.1             # each node is measured for this share of the readout time

hydra:
  help:
    app_name: "kerr-export: a model as a chip, as fixed-point C, or as a controller's weights."
