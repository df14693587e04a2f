"""The solver's seconds for each member, in whichever checkout is on the path. So it uses only released names."""

import json
import sys
import time

import numpy as np

import sropinf_torch as sr

if __name__ == "__main__":
    model, arrays, options = sr.load_model(sys.argv[1]), np.load(sys.argv[2]), json.loads(sys.argv[3])
    for _ in range(2):  # the first loads the kernels
        start = time.perf_counter()
        model.integrate(arrays["y0"], arrays["t"], **options)
    print((time.perf_counter() - start) / len(arrays["y0"]))
