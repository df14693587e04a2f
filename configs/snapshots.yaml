# The paper's ensemble from snapshots alone: time derivatives are estimated in the moving frame.
simulation:
  pde: kuramoto_sivashinsky  # u_t = -u u_x - u_xx - nu u_xxxx
  nu: 4/87
  points: 256
  length: 2pi
  dt: 1e-3
  initial:                   # equation 35, as amplitudes by harmonic
    cos: {2: 2, 3: 3}
    sin: {1: -1, 4: -4}
  burn_in: 120               # settles on the beating, travelling wave
  duration: 10
  spacing: 0.01              # fine enough to differentiate
  derivatives: false         # the fit never sees the right-hand side
  splits:
    train: {members: 10, intensity: 10%, seed: 2000}
    test_12: {members: 30, intensity: 12%, seed: 523}

model:
  rank: 20
  penalty: auto
  equation: false            # or the fit would learn the equation, and take derivatives from that
