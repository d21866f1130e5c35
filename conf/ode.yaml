# torchdiffeq's options.
ode:
  # null: rk4, as in the fused loop. Or euler, midpoint, heun2, heun3; adaptive: dopri5, dopri8, bosh3, fehlberg2, adaptive_heun
  method: null
  rtol: 1.0e-5            # for an adaptive method
  atol: 1.0e-6
  adjoint: false          # a design's gradients by odeint_adjoint
