l2: null                  # null: 0.05/√shots
bias: null                # null: only for calibrated files
window: null              # [start, end] of the loss, as shares of the record; null: all, or calibrated
max_steps: 300
