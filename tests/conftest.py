import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    folder = os.environ.get("SROPINF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SROPINF_TEST_DATA does not name the folder of other groups' snapshot files")
    return Path(folder)


@pytest.fixture(scope="session")
def single():
    """The paper's single trajectory."""
    import torch

    import sropinf_torch as sr

    pde = sr.KuramotoSivashinsky()
    x = pde.x
    start = -x.sin() + 2 * (2 * x).cos() + 3 * (3 * x).cos() - 4 * (4 * x).sin()
    return pde.simulate(pde.simulate(start, [0, 120]).u[0, -1], torch.linspace(0, 10, 101, dtype=torch.float64))
