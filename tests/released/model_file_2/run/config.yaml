name: run
out: logs
device: auto
data:
  endpoint: auto
  imaginary: auto
  lazy: auto
  border: auto
  files: [../wave.npz]
  test: []
holdout: 0.3
model:
  rank: 3
  penalty: [1.0e-13, 4.869675251658631e-16, 0.7268923204017194]
  template: 1
  symmetries: [x]
  degree: 2
  constant: false
  dependence: affine
  smoothing: false
  offset: [5.0]
  delta: 0.0
  validation: true
  equation: true
  teach: false
compare: []
solver: {method: auto, backend: auto, min_step: 0.0, max_steps: 100000}
