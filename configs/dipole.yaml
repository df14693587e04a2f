# A vortex pair crosses a periodic box obliquely. The model has two shifts, one along each axis.
simulation:
  pde: navier_stokes_2d      # in vorticity form
  nu: 0.005
  points: 64                 # along each axis
  length: 2pi
  dt: 0.01
  initial:
    vortex_pair: {width: 0.4, peak: 10, gap: 1, heading: 30}
  duration: 20
  spacing: 0.1

holdout: 0.3                 # the last 30% of the time is kept from every fitting decision

model:
  rank: 12
  equation: true             # also learn the field's own equation, as train does for files
  teach: false               # so that the two reduced models learn from the same data

compare: [opinf]             # the same rank without shifts, with its own penalty search
