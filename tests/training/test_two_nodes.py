"""Two `torchrun` launchers on the loopback interface stand for two machines."""

import contextlib
import os
import socket
import sys
import time
from pathlib import Path

import psutil
import pytest
from runs import TORCHRUN, assert_same_weights, log

from lic_zoo._checkpoints import native

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")]

STEPS = 30
TIMEOUT = 400


def two_nodes():
    """Return the launcher's arguments for each node. The first node hosts the rendezvous."""
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    common = ["-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    common += ["--local-addr=127.0.0.1", "--rdzv-backend=c10d", f"--rdzv-endpoint=127.0.0.1:{port}"]
    return [[*common, f"--rdzv-conf=is_host={is_host}"] for is_host in (1, 0)]


@pytest.fixture
def launch(train):
    """Return a function that starts a run on some nodes. No process outlives the test."""
    started = []

    def run(nodes, out):
        command = ["-m", "lic_zoo", *train.arguments("lite", out), "--steps", str(STEPS)]
        command += ["--crop", "32", "--workers", "1", "--resume"]
        env = os.environ | {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
        launchers = [psutil.Popen([sys.executable, *node, *command], env=env) for node in nodes]
        started.extend(launchers)
        return launchers

    yield run
    for launcher in started:
        with contextlib.suppress(psutil.NoSuchProcess):
            for process in (*launcher.children(recursive=True), launcher):
                process.kill()


def exit_codes(launchers):
    return [launcher.wait(TIMEOUT) for launcher in launchers]


def test_two_nodes_stop_together_and_resume_to_the_weights_of_an_uninterrupted_run(launch):
    assert exit_codes(launch([TORCHRUN], "whole")) == [0]

    first, second = launch(two_nodes(), "run")
    record, deadline = Path("run/log.jsonl"), time.monotonic() + TIMEOUT
    while not (record.exists() and '"step": 3' in record.read_text()):
        assert first.poll() is None and time.monotonic() < deadline, "the run did not start"
        time.sleep(0.01)
    second.terminate()  # Only one machine is told to stop, as when a scheduler reclaims it.
    assert 0 not in exit_codes([first, second])
    stopped_at = native.read_header("run/last.safetensors").training["position"]["step"]
    assert 3 <= stopped_at < STEPS
    assert log("step")[-1]["step"] == stopped_at

    assert exit_codes(launch(two_nodes(), "run")) == [0, 0]
    assert [record["step"] for record in log("data")] == [0, stopped_at]
    assert log("step") == log("step", "whole")
    assert_same_weights("run", "whole")
