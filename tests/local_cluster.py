"""A real Dask cluster of worker processes on this machine's loopback address."""

import tempfile
from contextlib import contextmanager

import pytest


@contextmanager
def local_cluster(workers=2, threads=1):
    """Yields the scheduler's address. Skips the test where Dask is not installed."""
    distributed = pytest.importorskip("distributed")
    with (
        tempfile.TemporaryDirectory() as scratch,
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            scheduler_port=0,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=scratch,
        ) as cluster,
    ):
        yield cluster.scheduler_address
