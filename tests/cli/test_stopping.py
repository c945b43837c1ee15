"""A run that is stopped leaves nothing behind, and a local cluster is closed to strangers."""

import os
import signal
import socket
import sys
from pathlib import Path

import distributed
import pytest
from cli.console import run

from catehal.cli import fitting
from catehal.cli.cluster import connected

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals.")


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_while_the_files_are_written_leaves_none(
    tmp_path, monkeypatch, request, number, status
):
    # A shell starts its background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def stopped_fit(data, folder, given):
        folder.write({"a.csv": Path.touch, "b/c.csv": lambda _: signal.raise_signal(number)})

    monkeypatch.setattr(fitting, "run_fit", stopped_fit)
    flags = ["--treatment", "a", "--outcome", "y", "--out", tmp_path]
    assert run("fit", __file__, *flags)[0] == status
    assert list(tmp_path.iterdir()) == []
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_the_local_cluster_is_private_outlives_a_worker_and_leaves_no_files():
    with connected(None, 1):
        client = distributed.get_client()
        assert client.scheduler.address.startswith("tls://127.0.0.1:")
        first = client.submit(os.getpid, pure=False).result()
        os.kill(first, signal.SIGKILL)
        blocked = client.submit(signal.pthread_sigmask, signal.SIG_BLOCK, [], pure=False)
        assert signal.SIGINT in blocked.result()
        info = client.scheduler_info()
        (worker,) = info["workers"].values()
        for node in info, worker:
            with pytest.raises(ConnectionRefusedError):
                socket.create_connection(("127.0.0.1", node["services"]["dashboard"]))
    assert not Path(worker["local_directory"]).parent.exists()
