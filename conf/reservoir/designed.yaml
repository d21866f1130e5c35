# A stored network, whose head is refitted on the training shots.
_target_: kerr_readout.cli.config.designed
path: null                # any model.safetensors; null: the design that ships for this system
methods: []               # classes of your own that it holds, such as [my_lab.MyFilter]
