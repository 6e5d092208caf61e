import os
import signal
from pathlib import Path

import pytest


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the tests out of the user's cache, unless the caller has chosen one."""
    with pytest.MonkeyPatch.context() as patch:
        if "FODSL_CACHE_DIR" not in os.environ:
            patch.setenv("FODSL_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A job in the background inherits "ignore", and would hand it on to the commands that the tests start."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("FODSL_REFERENCE_DATA")
    if not folder:
        pytest.skip("FODSL_REFERENCE_DATA does not name the folder of NIST and LIBSVM data")
    return Path(folder)
