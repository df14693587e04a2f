rank: 3
penalty_shape: 1.0e-13
penalty_shift: 4.869675251658631e-16
template: '1'
rtol: 1.0e-08
