"""REX_BIN names the binary under test."""

from contextlib import ExitStack, closing

import pytest

from workers import Cluster


@pytest.fixture
def start_cluster(tmp_path):
    """Starts workers that the test may harm. Further arguments are those of each `Worker`."""
    with ExitStack() as stack:

        def started(size: int, *arguments, **options) -> Cluster:
            cluster = stack.enter_context(closing(Cluster(tmp_path)))
            for _ in range(size):
                cluster.add(*arguments, **options)
            return cluster

        yield started


@pytest.fixture
def alone(start_cluster) -> Cluster:
    return start_cluster(0)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Three workers that a file's tests share. They may read no files."""
    with closing(Cluster(tmp_path_factory.getbasetemp())) as cluster:
        for threads in (1, 2, 1):
            cluster.add("--threads", threads)
        yield cluster
