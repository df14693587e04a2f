import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared_data():
    folder = os.environ.get("SROPINF_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SROPINF_TEST_DATA does not name the folder of other groups' snapshot files")
    return Path(folder)
