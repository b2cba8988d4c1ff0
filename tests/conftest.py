import os
from pathlib import Path

import pytest
from hypothesis import settings

# Set before any library loads, and inherited by every process that a test starts.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
os.environ["LSLAPICFG"] = str(Path(__file__).parents[1] / "nasion" / "demo" / "lsl_api.cfg")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_feature_cache(tmp_path_factory):
    root = tmp_path_factory.getbasetemp()
    shared_by_workers = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root
    os.environ["NASION_CACHE"] = str(shared_by_workers / "cache")


@pytest.fixture(scope="session")
def real_data():
    """The folder of public recordings."""
    folder = os.environ.get("NASION_TEST_DATA")
    if not folder:
        pytest.skip("needs real EEG: set NASION_TEST_DATA")
    return Path(folder).resolve()
