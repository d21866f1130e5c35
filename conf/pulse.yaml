defaults:
  - common
  - _self_
  - override hydra/job_logging: none

model: null               # a twin, such as a run's baselines/twin.safetensors
methods: []               # classes of your own that it holds, such as [my_lab.MyTwin]
played: null              # the calibration pulse: a .npy file with a height for each sample, or a square one's length
slot: null                # the time in which to drive, read and empty the resonator, such as 600ns
error: null               # or find the shortest slot that reaches this, such as 0.5%
qubit: null               # only this qubit or these, of a feedline or a chip
amplitude: null           # the generator's largest height, in the unit of played; null: 2.5 times its usual height
bandwidth: null           # of the envelope, such as 50MHz; null: no limit, or a feedline's distance between tones
grid: null                # the generator's time step, such as 4ns; null: the record's
quadratures: 1            # 2 allows a complex pulse
cautious: null            # keep each state within its own played photons; null: if the shots show leakage
out: null                 # a folder; null: the run folder

hydra:
  help:
    app_name: "kerr-pulse: design the readout pulse on a twin."
