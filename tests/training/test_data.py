"""Which images a run trains and validates on, and how they are cut into batches."""

import contextlib
import itertools
import threading
from collections import Counter
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from helpers import photograph
from PIL import Image

from lic_zoo._training import crops, sampling
from lic_zoo._training.config import Config
from lic_zoo._training.data import Corpus, Pool
from lic_zoo._training.plan import Plan
from lic_zoo._training.processes import Group
from lic_zoo._training.schedule import Augment, Schedule
from lic_zoo.errors import UsageError


def greys(folder, level, count=3):
    """Fill a folder with flat images, whose grey level tells which folder a crop came from."""
    folder.mkdir(parents=True)
    for number in range(count):
        Image.new("L", (40, 40), level).save(folder / f"{number}.png")
    return folder


def loader_of(corpus, workers=0, **augment):
    stage = {"name": "only", "steps": 1, "learning_rate": 1, "crop": 32}
    plan = Plan(recipe={}, schedule=Schedule(augment=Augment(**augment), stages=[stage]))
    config = Config.of(model="lite", data="", out="", workers=workers)
    with mock.patch.object(Corpus, "scan", return_value=corpus):
        return crops.FileLoader(config, plan, Group(torch.device("cpu"), rank=1), (), [])


def take(corpus, steps, places, workers=0, **augment):
    """Return the batches of a range of steps, as (step, place, 3, 32, 32)."""
    with contextlib.closing(loader_of(corpus, workers, **augment)) as loader:
        return torch.stack([loader.batch(step, 32, places) for step in steps])


def levels(corpus, count):
    return take(corpus, range(1), range(count))[0, :, 0, 0, 0].tolist()


def test_folders_give_their_shares_of_the_crops(tmp_path):
    a, b, c, validation = (
        greys(tmp_path / f"a={n}", n, count) for n, count in enumerate([2, 6, 9, 1])
    )
    for data in ([a, b, f"{c}=0.2"], {a: None, b: None, c: 0.2}):
        corpus = Corpus.scan(data, validation, [32])
        shares = np.bincount(levels(corpus, 2000), minlength=4) / 2000
        np.testing.assert_allclose(shares, [0.2, 0.6, 0.2, 0], atol=0.03)
        assert corpus.held_out == [validation / "0.png"]


@pytest.mark.parametrize("data", [[], ["a=0.5"], ["a=0"], ["a=x"], ["a=1", "b"], ["a=nan", "b"]])
def test_shares_that_make_no_sense_are_refused(data):
    with pytest.raises(UsageError, match=r"[Ss]hare|SHARE|needs a folder"):
        Corpus.scan(data, None, [32])


@pytest.mark.parametrize(
    ("train", "valid"),
    [
        ("Train", "valid"),
        ("DIV2K_train_HR", "DIV2K_valid_HR"),
        ("train2017", "val2017"),
        ("set/train/cats", "set/val/cats"),
        ("photos", "validation"),
        ("TrainSet", "ValidationSet"),
        ("trainA", "valA"),
        ("trainset", "valset"),
    ],
)
def test_a_folder_that_is_split_is_never_trained_on_its_other_parts(tmp_path, train, valid):
    greys(tmp_path / train, 1)
    greys(tmp_path / valid, 2)
    greys(tmp_path / "test", 3)
    corpus = Corpus.scan(tmp_path, None, [32])
    assert set(levels(corpus, 50)) == {1}
    assert {path.parent for path in corpus.held_out} == {tmp_path / valid}
    assert corpus.notes[-1] == f"Validating on {tmp_path / valid}."


@pytest.mark.parametrize("suffix", ["", "Set", "A", "_images"])
def test_test_images_are_used_for_neither_training_nor_validation(tmp_path, suffix):
    greys(tmp_path / f"train{suffix}", 1)
    greys(tmp_path / f"test{suffix}", 2)
    corpus = Corpus.scan(tmp_path, None, [32])
    assert set(levels(corpus, 50)) == {1}
    assert [path.parent.name for path in corpus.held_out] == [f"train{suffix}"]


def test_excluded_images_are_used_for_neither_training_nor_validation(tmp_path):
    greys(tmp_path / "photos", 1)
    excluded = list(greys(tmp_path / "kodak", 2, 9).iterdir())
    corpus = Corpus.scan(tmp_path, None, [32], exclude=excluded)
    assert set(levels(corpus, 50)) == {1}
    assert [path.parent.name for path in corpus.held_out] == ["photos"]
    with pytest.raises(UsageError, match="also a test image"):
        Corpus.scan(tmp_path / "kodak", None, [32], exclude=excluded)


def test_a_folder_whose_name_only_contains_a_split_name_is_trained_on(tmp_path):
    for level, name in enumerate(["valley", "test_tube", "contest"]):
        greys(tmp_path / name, level)
    assert set(levels(Corpus.scan(tmp_path, None, [32]), 50)) == {0, 1, 2}


def test_a_large_validation_folder_is_sampled(tmp_path):
    greys(tmp_path / "train", 1)
    greys(tmp_path / "val", 2, 130)
    corpus = Corpus.scan(tmp_path, None, [32])
    assert (corpus.size, len(corpus.held_out)) == (3, 100)
    assert "a sample of 100 of the 130" in corpus.notes[-1]


def test_a_text_file_lists_the_images(tmp_path):
    greys(tmp_path / "é a", 1)
    lines = ["é a/0.png", "", "é a/1.png", "gone.png", str(greys(tmp_path / "b", 2) / "0.png")]
    (tmp_path / "list.txt").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    corpus = Corpus.scan(tmp_path / "list.txt", None, [32])
    assert (corpus.size, len(corpus.held_out), corpus.unreadable) == (2, 1, 1)
    with pytest.raises(UsageError, match="nor a list of paths"):
        Corpus.scan(tmp_path / "b/0.png", None, [32])


def test_a_validation_folder_inside_the_data_is_not_trained_on(tmp_path):
    greys(tmp_path / "some", 1)
    corpus = Corpus.scan(tmp_path, greys(tmp_path / "validation", 2), [32])
    assert set(levels(corpus, 50)) == {1}


@pytest.mark.parametrize("change", ["rescale", "recolour"])
def test_augmentation_makes_crops_that_are_not_in_the_image(tmp_path, change):
    image = photograph(48, 48)
    for name in ("a.png", "b.png"):
        Image.fromarray(image).save(tmp_path / name)
    corpus = Corpus.scan(tmp_path, None, [32])
    windows = np.lib.stride_tricks.sliding_window_view(image, (32, 32), (0, 1))

    def found(**shares):
        (batch,) = take(corpus, range(1), range(20), upright=1, **shares).numpy()
        return sum((windows == crop).all((2, 3, 4)).any() for crop in batch)

    assert found() == 20
    assert found(**{change: 1}) < 5


@pytest.mark.parametrize(
    ("cores", "processes", "workers"), [(64, 1, 8), (6, 1, 5), (32, 8, 3), (2, 4, 1)]
)
def test_the_default_workers_follow_the_usable_cores(monkeypatch, cores, processes, workers):
    monkeypatch.setattr("joblib.cpu_count", lambda: cores)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(processes))
    defaults = [crops.default_workers(torch.device(d)) for d in ("cpu", "cuda")]
    assert defaults == [0, workers]


@pytest.fixture
def mixed(tmp_path, monkeypatch):
    """Six images that count as large and four small ones. The red channel holds their number."""
    monkeypatch.setattr(sampling, "_LARGE_PIXELS", 50 * 50)
    monkeypatch.setattr(crops, "CACHE_BYTES", 0)
    (folder := tmp_path / "data").mkdir()
    for number in range(10):
        side = 192 if number < 6 else 40
        rows, columns = np.indices((side, side), np.uint8)
        pixels = np.dstack([np.full_like(rows, number), rows, columns])
        Image.fromarray(pixels).save(folder / f"{number}.png")
    return Corpus.scan(folder, greys(tmp_path / "validation", 0, 1), [32])


@pytest.fixture
def decodes(monkeypatch):
    """The number of times that the loader has decoded each file."""
    seen, decode = [], crops.plain_picture
    monkeypatch.setattr(crops, "plain_picture", lambda path: seen.append(path) or decode(path))
    return lambda: Counter(int(path.stem) for path in seen)


def test_a_batch_is_the_same_after_resuming_and_with_any_processes_or_workers(mixed):
    (mixed.held_out[0].parents[1] / "data/2.png").write_bytes(b"Damaged after the scan.")
    augment = {"rescale": 0.3, "recolour": 0.3}
    whole = take(mixed, range(70), range(4), **augment)
    assert take(mixed, range(41, 70), range(4), workers=3, **augment).equal(whole[41:])
    assert take(mixed, range(70), range(1, 4, 2), workers=1, **augment).equal(whole[:, 1::2])


def test_large_images_are_decoded_once_for_eight_different_crops(mixed, decodes):
    taken = take(mixed, range(1000), range(1))[:, 0]
    large = taken[taken[:, 0, 0, 0] < 6]
    # The groups of crops at the two ends of the run are incomplete, so the ratio is below eight.
    assert 6 < len(large) / sum(decodes()[number] for number in range(6)) <= 8
    assert len(large.unique(dim=0)) > 0.97 * len(large)


def test_every_image_is_drawn_equally_often_and_a_draw_is_spread_over_distant_steps(mixed):
    sampler, counts, served = sampling.Sampler(mixed, 32, 0, 12, 0), Counter(), set()
    for step, place in itertools.product(range(1000), range(12)):
        if (step, place) not in served:
            paths, chosen, steps = sampler.draw(step, place)
            assert min(steps) == step
            assert all(np.diff(list(steps)) >= 17)
            slots = {(later, place) for later in steps}
            assert served.isdisjoint(slots)
            served |= slots
            counts[paths[chosen]] += sum(later < 1000 for later in steps)
    np.testing.assert_allclose(np.array(list(counts.values())) / 12_000, [0.1] * 10, atol=0.02)


def test_large_images_are_drawn_without_replacement():
    sizes = {Path(f"{number}.png"): (2040, 1356) for number in range(400)}
    sampler = sampling.Sampler(Corpus([Pool(sizes, 1)], [], 0, 0, []), 256, 0, 4, 0)
    drawn = [[sampler.draw(step, place).chosen for place in range(4)] for step in range(600)]
    # There are 363 draws, of which 239 would differ if they were independent.
    assert len(np.unique(drawn)) > 320
    assert all(len(set(batch)) == 4 for batch in drawn)


@pytest.mark.parametrize("limit", ["_LARGE_PIXELS", "CACHE_BYTES"])
def test_small_images_and_sets_that_fit_the_cache_get_one_draw_for_each_crop(
    mixed, monkeypatch, limit
):
    """The recorded results of the shipped models depend on exactly this sequence."""
    monkeypatch.setattr(crops if limit == "CACHE_BYTES" else sampling, limit, 1 << 20)
    expected = [
        [np.random.default_rng([0, step, place]).integers(10) for place in range(3)]
        for step in range(40)
    ]
    assert take(mixed, range(40), range(3))[:, :, 0, 0, 0].tolist() == expected


def test_threads_that_want_the_same_image_decode_it_once(mixed, decodes, monkeypatch):
    monkeypatch.setattr(crops, "CACHE_BYTES", 1 << 20)
    decode, never = crops.plain_picture, threading.Event()
    monkeypatch.setattr(crops, "plain_picture", lambda path: never.wait(0.02) or decode(path))
    take(mixed, range(2), range(64), workers=16)
    assert decodes() == dict.fromkeys(range(10), 1)


def test_the_loader_holds_only_the_crops_of_coming_steps(mixed):
    loader = loader_of(mixed)
    for step in range(400):
        loader.batch(step, 32, range(1))
    started = {id(result): result()[0] for result in loader._pending.values()}
    waiting = [crop for by_step in started.values() for crop in by_step.values()]
    held = sum(crop.untyped_storage().nbytes() for crop in waiting)
    assert 10 < held / (32 * 32 * 3) <= 7 * 17  # Each of 17 groups has up to 7 crops left.
