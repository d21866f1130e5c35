defaults:
  - common
  - data: file
  - _self_
  - override hydra/job_logging: none

model: null               # a model.safetensors
out: predictions.csv

hydra:
  help:
    app_name: "kerr-predict: label a file of shots with a stored model."
  output_subdir: null
  run:
    dir: .
