# Rollout training of the paper's 5-mode model. It sees the first 10 time units,
# and the holdout scores the 10 after them.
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
  duration: 20
  spacing: 0.1

holdout: 0.5

model:                       # the closed-form start, as in single.yaml
  rank: 5
  template: 1
  penalty: [1.56e-1, 6.90e-6]

refine:
  validation_share: 0        # train on the whole trajectory, as the paper does
