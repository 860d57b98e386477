"""Training on a PyTorch dataset."""

import json
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import narrow, run_python
from PIL import Image
from runs import TORCHRUN, assert_same_weights, log, terminate_at
from torch.utils.data import Dataset, IterableDataset

import lic_zoo
from lic_zoo._training.crops import Loader
from lic_zoo.errors import UsageError

QUICK = {"steps": 6, "crop": 32, "batch_size": 4}


def grey(number, side=40):
    """Return a flat image, whose level tells which item a crop came from."""
    return np.full((side, side, 3), 10 * number, np.uint8)


class Items(Dataset):
    def __init__(self, items):
        self.items = items

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        return self.items[index]


class Darkened(Items):
    """Augments its images with PyTorch's random numbers, as torchvision's transforms do."""

    def __getitem__(self, index):
        return self.items[index] // np.uint8(torch.randint(1, 5, ()).item())


class Stream(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


@pytest.fixture
def seen(monkeypatch):
    """The numbers of the items that have been trained on."""
    numbers, batch = [], Loader.batch

    def watched(*arguments):
        x = batch(*arguments)
        numbers.extend((x[:, 0, 0, 0] / 10).tolist())
        return x

    monkeypatch.setattr(Loader, "batch", watched)
    return numbers


@pytest.mark.parametrize("kind", [Items, Stream])
@pytest.mark.parametrize("workers", [0, 2])
def test_every_form_of_item_is_trained_on_except_the_validation_image(
    kind, workers, seen, tmp_path
):
    items = [
        grey(0),
        Image.fromarray(grey(1)),
        (torch.from_numpy(grey(2)).permute(2, 0, 1) / 255, "a label"),
        grey(3),  # The middle item is held out.
        {"image": grey(4), "label": 0},
        grey(5, side=8),
        b"Not an image.",
    ]
    lic_zoo.train(narrow("lite"), data=kind(items), out=tmp_path, workers=workers, **QUICK)
    assert set(seen) == {0, 1, 2, 4}
    assert [line["path"] for line in log("unreadable", tmp_path)] == ["number 6"]


@pytest.mark.parametrize("kind", [Items, Stream])
def test_a_damaged_first_or_held_out_item_is_passed_over(kind, seen, tmp_path):
    items = [b"Not an image.", grey(1), b"Nor this.", grey(3), grey(4)]
    lic_zoo.train(narrow("lite"), data=kind(items), out=tmp_path, **QUICK)
    assert len(set(seen)) == 2
    assert log("data", tmp_path)[0]["held_out"] == 1


def test_by_default_only_one_thread_reads_a_dataset(tmp_path, monkeypatch):
    monkeypatch.setattr("lic_zoo._training.crops.default_workers", lambda device: 8)
    threads = set()

    class OneFile(Items):
        def __getitem__(self, index):
            threads.add(threading.current_thread())
            time.sleep(0.002)
            return super().__getitem__(index)

    lic_zoo.train(narrow("lite"), data=OneFile([grey(1), grey(2)]), out=tmp_path, **QUICK)
    assert len(threads - {threading.main_thread()}) == 1


def test_a_run_on_a_dataset_resumes_exactly(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    data = Darkened(list(random.integers(0, 256, (5, 48, 48, 3), np.uint8)))
    lic_zoo.train(narrow("lite"), data=data, out=tmp_path / "whole", **QUICK)
    terminate_at(3, monkeypatch)
    with pytest.raises(SystemExit):
        lic_zoo.train(narrow("lite"), data=data, out=tmp_path / "parts", **QUICK)
    lic_zoo.train(narrow("lite"), data=data, out=tmp_path / "parts", resume=True, **QUICK)
    assert_same_weights(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Items([]), "needs an image"),
        (Stream([grey(1, 8), grey(2)]), "no image that can be trained on"),
        (Stream(iter([grey(1), grey(2)])), "is empty when"),
        (torch.utils.data.DataLoader(Items([grey(1)])), "folders or a PyTorch Dataset"),
        (7, "folders or a PyTorch Dataset"),
        ((1 / n for n in (1, 0)), "folders or a PyTorch Dataset"),  # It is not read to its end.
    ],
)
def test_data_that_cannot_be_trained_on_is_refused(data, message, tmp_path):
    with pytest.raises(UsageError, match=message):
        lic_zoo.train(narrow("lite"), data=data, out=tmp_path, **QUICK)


@pytest.mark.slow
def test_two_processes_share_a_stream_whether_or_not_it_divides_itself(folder, tmp_path):
    (tmp_path / "rank.py").write_text(f"""
import json, os, pathlib, sys
sys.path[:0] = {[str(Path(__file__).parents[n]) for n in (0, 1)]!r}
from test_datasets import *

rank, batch = int(os.environ["RANK"]), Loader.batch
for name, numbers in (("whole", range(24)), ("divided", range(rank, 24, 2))):
    found = []
    Loader.batch = lambda *a: (found.append(x := batch(*a)), x)[1]
    data = Stream([grey(number) for number in numbers])
    lic_zoo.train(narrow("lite"), data=data, validation={str(folder)!r}, out=name, **QUICK)
    levels = (torch.cat(found)[:, 0, 0, 0] // 10).tolist()
    pathlib.Path(f"{{name}}{{rank}}").write_text(json.dumps(levels))
""")
    result = run_python(*TORCHRUN, "rank.py", cwd=tmp_path, timeout=300)
    assert result.returncode == 0, result.stderr
    for name in ("whole", "divided"):
        first, second = (json.loads((tmp_path / f"{name}{rank}").read_text()) for rank in (0, 1))
        assert sorted(first + second) == list(range(24))
