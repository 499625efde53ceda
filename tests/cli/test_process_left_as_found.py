import logging
import os

import pytest

from mplnfa_dask.cli.backends import backend_for
from mplnfa_dask.cli.parser import build_parser

pytestmark = pytest.mark.slow


def test_a_local_cluster_leaves_dasks_logger_and_the_environment_alone(monkeypatch, caplog):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    caplog.set_level(logging.WARNING, "distributed")
    environment = dict(os.environ)
    words = "cluster a --out b -q --workers 1 --dashboard-address 127.0.0.1:0"
    with backend_for(build_parser().parse_args(words.split())):
        pass
    assert logging.getLogger("distributed").level == logging.WARNING
    assert dict(os.environ) == environment
