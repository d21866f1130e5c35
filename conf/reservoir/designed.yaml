# A stored network, whose head is refitted on the training shots.
path: null                # any model.safetensors; null: the design that ships for this system
