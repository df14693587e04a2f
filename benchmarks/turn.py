"""The solver's seconds for each member, in whichever checkout is on the path. So it uses only released names."""

import json
import sys
import time

import numpy as np

import sropinf_torch as sr

if __name__ == "__main__":
    model, arrays, options = sr.load_model(sys.argv[1]), np.load(sys.argv[2]), json.loads(sys.argv[3])
    runs = []
    for _ in range(4):
        start = time.perf_counter()
        model.integrate(arrays["y0"], arrays["t"], **options)
        runs.append(time.perf_counter() - start)
    print(np.median(runs[1:]) / len(arrays["y0"]))  # The first loads the kernels, and may calibrate the model.
