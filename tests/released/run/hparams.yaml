penalty_shape: 2.053525026457146e-11
penalty_shift: 4.869675251658631e-13
rank: 2
rtol: 1.0e-08
template: '1'
