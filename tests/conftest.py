import faulthandler
import gc
import os
import signal
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

COMM = MPI.COMM_WORLD
# SCOTCH's threads race, so that partitions, and all rounding with them, differ from run to run.
os.environ.update(SCOTCH_PTHREAD_NUMBER="1", SCOTCH_DETERMINISTIC="1")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    # A shell starts background jobs with Ctrl-C ignored, and some tests press it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if COMM.rank > 0:  # One rank's report is enough.
        config.get_terminal_writer()._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_collection_finish():
    gc.freeze()  # Or each collection walks all that the imports have made.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A rank that fails alone would leave the others waiting for it, so end them all."""
    report = yield
    if COMM.size > 1 and report.failed:
        with item.config.pluginmanager.getplugin("capturemanager").global_and_fixture_disabled():
            print(
                f"\nRank {COMM.rank}, {item.nodeid}:\n{report.longreprtext}",
                file=sys.stderr,
                flush=True,
            )
        COMM.Abort(1)
    return report


@pytest.fixture(autouse=True)
def no_hangs():
    faulthandler.dump_traceback_later(600, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(params=[np.float32, np.float64], ids=lambda dtype: dtype.__name__)
def dtype(request):
    return request.param


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that all ranks share."""
    yield Path(COMM.bcast(tmp_path))
    COMM.barrier()
