import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def field_data():
    """The folder of real field data, which is not distributed with the project."""
    folder = os.environ.get("STATESPACE_FIELD_DATA")
    if not folder:
        pytest.skip("STATESPACE_FIELD_DATA is unset, and field data are not distributed")
    return Path(folder)
