# Kolmogorov flow: a forced, modulated wave that travels along x. From the snapshots of ten runs, with
# nothing tuned, the run learns the equation and then a reduced model, to whose data the equation adds runs.
simulation:
  pde: navier_stokes_2d      # in vorticity form
  nu: 1/13.5
  forcing: [{k: [0, 2], cos: -2}]
  points: 64                 # along each axis
  length: 2pi
  dt: 0.01
  initial:
    waves:
      - {k: [0, 2], cos: -3}
      - {k: [1, 0], cos: 1, phase: 0.3}
      - {k: [1, 1], sin: 0.5}
      - {k: [0, 1], cos: 0.3}
  burn_in: 600               # settles on the modulated wave
  duration: 60
  spacing: 0.2
  derivatives: false         # the fit sees snapshots alone
  splits:
    train: {members: 10, intensity: 10%, seed: 2000, harmonics: [[1, 0], [1, 1], [1, -1]]}
    test: {members: 10, intensity: 10%, seed: 523, harmonics: [[1, 0], [1, 1], [1, -1]]}

model:
  equation: true
