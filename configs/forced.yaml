# The viscosity as an input: each member has its own random signal, and the test signals are new.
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
  spacing: 0.05              # also the spacing at which the models see the signals
  splits:                    # nu varies by up to 1%, as three sines with periods from 1 to 5
    train: {members: 20, intensity: 10%, seed: 2000, modulate: {nu: {depth: 1%, periods: [1, 5]}}}
    test: {members: 20, intensity: 10%, seed: 523, modulate: {nu: {depth: 1%, periods: [1, 5]}}}

model:
  rank: 28

compare: [sr_opinf_no_inputs]  # the same fit, not told the signal
