defaults:
  - common
  - ode
  - data: file
  - _self_
  - override hydra/job_logging: none

model: null               # a model.safetensors
methods: []               # classes of your own that it holds, such as [my_lab.MyFilter]
out: predictions.csv
solver: null              # torchdiffeq or fused; null: the model's own

hydra:
  help:
    app_name: "kerr-predict: label a file of shots with a stored model."
  run:
    dir: .
