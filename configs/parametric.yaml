# One model for a range of viscosities, tested at two that it never saw.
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
  spacing: 0.1
  splits:                    # members counts the trajectories at each value
    train: {members: 10, intensity: 10%, seed: 2000, vary: {nu: [4/86.5, 4/87, 4/87.5]}}
    test: {members: 10, intensity: 10%, seed: 523, vary: {nu: [4/86.75, 4/87.25]}}

model:
  dependence: affine         # or interpolate, between one set of operators per value
