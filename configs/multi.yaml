# The paper's ensemble experiment: ten perturbed trajectories train a 20-mode model,
# and 150 more strongly perturbed ones test it.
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
  splits:                    # intensity is the perturbation's size, relative to the state's
    train: {members: 10, intensity: 10%, seed: 2000}
    test_12: {members: 30, intensity: 12%, seed: 523}
    test_13: {members: 30, intensity: 13%, seed: 523}
    test_14: {members: 30, intensity: 14%, seed: 523}
    test_15: {members: 30, intensity: 15%, seed: 523}
    test_16: {members: 30, intensity: 16%, seed: 523}

model:
  rank: 20
  template: 1                # align with cos x
  penalty: [1e-13, 1e-7]     # of the shape and the shift equation; auto searches them

compare: [sr_galerkin]

solver:                      # the paper's settings
  method: radau
  rtol: 1e-3
  atol: 1e-6
  min_step: 1e-5             # a member that needs a smaller step has failed
