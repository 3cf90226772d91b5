import os
import signal
import threading
import time

import pytest

import statespace as ss
from statespace.inference import chains
from tests.toy_model import Means, toy_data

distributed = pytest.importorskip("distributed")
SETTINGS = {"seed": 1, "chains": 2, "draws": 4000, "replicates": 0}


def test_a_fit_on_a_cluster_survives_a_killed_worker(tmp_path, monkeypatch):
    monkeypatch.setattr(chains, "SLICE_SECONDS", 0.1)
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        workers, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            deadline = time.monotonic() + 300
            while not killed and time.monotonic() < deadline:
                busy = [address for address, tasks in client.processing().items() if tasks]
                if busy and list(tmp_path.glob("checkpoint/chain-1-draws*")):
                    os.kill(workers[busy[0]], signal.SIGKILL)
                    killed.append(busy[0])

        killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
        killer.start()
        fit = ss.fit(
            Means(), toy_data(), scheduler=cluster.scheduler_address, out=tmp_path, **SETTINGS
        )
        assert killed
        assert killed[0] not in client.scheduler_info()["workers"]
    assert fit.converged
    assert fit.posterior.equals(ss.fit(Means(), toy_data(), workers=1, **SETTINGS).posterior)
