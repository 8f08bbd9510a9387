import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    # ArviZ's first import of the day writes a stamp file, and fails if two workers do so at once.
    if config.getoption("numprocesses", None):
        import arviz  # noqa: F401


@pytest.fixture(scope="session")
def studies():
    """The folder of real studies, which is not ours to ship."""
    folder = os.environ.get("MEGPODE_STUDIES")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set MEGPODE_STUDIES to the folder that holds the real studies")
    return Path(folder)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield
