# The paper's first experiment: four 5-mode models of one beating, travelling wave.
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

model:
  rank: 5                    # holds 99.99% of the energy; 0.9999 says the same
  template: 1                # align with cos x
  penalty: [1.56e-1, 6.90e-6]  # of the shape and the shift equation
  validation: false          # with penalty: auto, score on this very trajectory, as the paper does

compare:
  - sr_galerkin
  - sr_opinf_unpenalized     # expected to fail near t = 1.8
  - sr_opinf_reprojected     # expected to equal sr_galerkin

solver:                      # the paper's settings
  method: radau
  rtol: 1e-3
  atol: 1e-6
  min_step: 1e-5             # a member that needs a smaller step has failed
