defaults:
  - common
  - ode
  - data: file
  - _self_
  - override hydra/job_logging: none

model: null               # a model.safetensors
methods: []               # classes of your own that it holds, such as [my_lab.MyFilter]
out: refitted.safetensors
solver: null              # torchdiffeq or fused; null: the model's own

hydra:
  help:
    app_name: "kerr-refit: adapt a stored model to a few new labelled shots."
  run:
    dir: .
