name: wave
out: runs
device: auto
data:
  endpoint: auto
  imaginary: auto
  border: auto
  files: [../wave.npz]
  test: []
holdout: 0.3
model:
  rank: 2
  penalty: [2.053525026457146e-11, 4.869675251658631e-13, 3.071856723125422]
  template: 1
  degree: 2
  constant: false
  dependence: affine
  smoothing: false
  delta: 0.0
  validation: true
compare: []
solver: {method: radau, backend: auto, min_step: 0.0, max_steps: 100000}
