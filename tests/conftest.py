"""Fixtures shared by all tests."""

import gc
import os
import signal
from pathlib import Path

import pytest

# These need an installed libpyda, and run only when named: see .ci/check-library.
collect_ignore = ["library"]


def pytest_configure():
    """Heed Ctrl-C: a background job ignores it, and so would the programs that tests interrupt."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """Spare the garbage collector from going through thousands of collected tests each time."""
    gc.freeze()


@pytest.fixture(scope="session")
def data_dir() -> Path:
    """The folder of public data sets, which are not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PYDA_TEST_DATA") or default)
    if not folder.is_dir():
        reason = f"no test data in {folder}; set PYDA_TEST_DATA to its folder"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture
def spin_ups(tmp_path_factory, monkeypatch) -> Path:
    """The folder for spun-up states, which the tests share, in place of the user's own."""
    own = tmp_path_factory.getbasetemp()  # in a parallel run, a subfolder of the run's
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "spin-ups"
    monkeypatch.setenv("PYDA_CACHE", str(folder))
    return folder
