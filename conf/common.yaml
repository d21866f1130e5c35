# Keys of every command.
seed: 0                   # of the shots and their split
device: cpu               # or cuda
threads: null             # null: all the cores this job was given
cache_dir: ${oc.env:KERR_READOUT_CACHE,outputs/cache}   # null: keep nothing
cache_limit: 5.0          # in GB; the least recently used goes first. null: no limit
progress: true

hydra:
  output_subdir: null       # the commands write .hydra themselves, together with their results
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/sweep-${now:%H-%M-%S-%f}
  hydra_logging:            # the launchers' messages, and no library's
    root:
      level: WARNING
    loggers:
      hydra:
        level: INFO
      hydra_plugins:
        level: INFO
  callbacks:
    sweep:
      _target_: kerr_readout.cli.sweep.NoteStart
  help:
    header: "${hydra.help.app_name}\nSet a key with key=value, or sweep with -m key=a,b. The keys are described in docs/commands.md.\n"
    footer: ""
