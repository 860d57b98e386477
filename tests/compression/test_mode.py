"""PyTorch's settings for reduced precision are off during coding, and are restored afterwards."""

import threading

import pytest
import torch
from helpers import run_python

from lic_zoo._compression.mode import coding_mode

_SCRIPT = """
import sys, torch, lic_zoo
from torch import backends

def state():
    found = [backends.cudnn.benchmark, backends.cudnn.deterministic]
    for name in ("cuda.matmul", "cudnn.conv", "mkldnn.matmul", "mkldnn.conv"):
        found.append(eval(f"backends.{name}.fp32_precision"))
    return found

model, x, inside = lic_zoo.load_model("lite"), torch.rand(1, 3, 64, 64), []
expected = model.compress(x)
model.g_a.register_forward_hook(lambda *_: inside.append(state()))
for line in sys.argv[1:]:
    exec(line)
    before = state()
    assert model.compress(x) == expected, line
    assert state() == before, line
    assert inside[-1][:2] == [False, True] and set(inside[-1][2:]) <= {"ieee", "none"}, line
"""


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
def test_coding_works_under_the_old_and_the_new_switches():
    lines = [
        "backends.cudnn.benchmark = True",
        "backends.cuda.matmul.allow_tf32 = True",
        "torch.set_float32_matmul_precision('medium')",
        "backends.cudnn.conv.fp32_precision = 'ieee'",
        "backends.cuda.matmul.fp32_precision = 'ieee'",
        "backends.mkldnn.conv.fp32_precision = 'bf16'",
        "backends.fp32_precision = 'tf32'",
    ]
    result = run_python("-c", _SCRIPT, *lines)
    assert result.returncode == 0, result.stderr


def test_settings_come_back_only_when_the_last_thread_ends(lite, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    entered, release = threading.Event(), threading.Event()

    def code():
        with coding_mode(lite):
            entered.set()
            release.wait()

    other = threading.Thread(target=code)
    with coding_mode(lite):
        other.start()
        entered.wait()
    while_the_other_codes = torch.backends.cudnn.benchmark
    release.set()
    other.join()
    assert (while_the_other_codes, torch.backends.cudnn.benchmark) == (False, True)
