# Arguments of the lightning.Trainer that fits the head; add any other as +trainer.<name>=. An epoch is one Newton step.
max_epochs: null          # null: head.max_steps
log_every_n_steps: null   # null: 1
callbacks: []             # each as {_target_: lightning.pytorch.callbacks.Timer}
