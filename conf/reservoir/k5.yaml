# The paper's five-node network.
_target_: kerr_readout.KerrReservoir.random
_partial_: true           # the shots say how many inputs it has
nodes: 5
gamma: 0.7                # in κ; or one rate a node
alpha: 1.9                # spectral norm of W_R
nonlinearity: 0.05        # mean Λ
mu: 5.0                   # W_I is uniform in ±mu
seed: 0
gamma_spread: 0.0         # γ_k is uniform within (1 ± spread) γ
nonlinearity_spread: 1.0
