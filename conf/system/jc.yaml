defaults:
  - dispersive
  - _self_

model: jc
