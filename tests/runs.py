"""Reading, interrupting and launching training runs."""

import json
import signal
from pathlib import Path

import torch

from lic_zoo._checkpoints import native
from lic_zoo._training import trainer

TORCHRUN = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
TORCHRUN += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]


def log(event, out="run"):
    """Return the records of one event, without the times, which differ from run to run."""
    lines = map(json.loads, Path(out, "log.jsonl").read_text().splitlines())
    timed = "images_per_second", "wait_seconds"
    own = (line for line in lines if line["event"] == event)
    return [{key: value for key, value in line.items() if key not in timed} for line in own]


def weights(out="run"):
    return native.read_tensors(f"{out}/last.safetensors")


def terminate_at(stop, monkeypatch):
    def interrupted(self, *arguments, step=trainer.Trainer._next_batch):
        if self.progress.step + 1 == stop:
            signal.raise_signal(signal.SIGTERM)
        return step(self, *arguments)

    monkeypatch.setattr(trainer.Trainer, "_next_batch", interrupted)


def assert_same_weights(first, second):
    torch.testing.assert_close(weights(first), weights(second), rtol=0, atol=0)
