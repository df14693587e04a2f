"""The names of the methods. Apart from the solvers, so that a config is checked without loading PyTorch."""

OWN = ("auto", "radau", "tsit5")  # on both back ends; the others are torchdiffeq's
ADAPTIVE = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")
FIXED = ("euler", "midpoint", "heun2", "heun3", "rk4")
METHODS = (*OWN, *ADAPTIVE, *FIXED)
