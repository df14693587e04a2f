import pytest


@pytest.fixture(autouse=True)
def _quietly(quietly):
    """These tests read the warnings from the report."""
