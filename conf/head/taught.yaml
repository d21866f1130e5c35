# Save the network whose head the twin taught. The keys of the default still apply to the `reservoir` row.
defaults:
  - default
_target_: kerr_readout.tasks.plan.TaughtHead
