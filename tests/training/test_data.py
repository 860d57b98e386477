"""Which pictures a run sees, and how."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import photograph
from PIL import Image

from lic_zoo._training import run
from lic_zoo._training.crops import Crops
from lic_zoo._training.data import Corpus, parse_sources
from lic_zoo._training.schedule import Augment
from lic_zoo.errors import UsageError


def greys(folder, level, count=3):
    folder.mkdir(parents=True)
    for number in range(count):
        Image.new("L", (40, 40), level).save(folder / f"{number}.png")
    return folder


def levels(corpus, count):
    crops, _ = Crops(corpus, 32, Augment(), 0, range(count))[0]
    return crops[:, 0, 0, 0].tolist()


def test_folders_give_their_shares_of_the_crops(tmp_path):
    a, b, c, judge = (greys(tmp_path / f"a={n}", n, count) for n, count in enumerate([2, 6, 9, 1]))
    for data in ([a, b, f"{c}=0.2"], {a: None, b: None, c: 0.2}):
        corpus = Corpus.scan(parse_sources(data), judge, [32])
        shares = np.bincount(levels(corpus, 2000), minlength=4) / 2000
        np.testing.assert_allclose(shares, [0.2, 0.6, 0.2, 0], atol=0.03)
        assert corpus.held_out == [judge / "0.png"]


@pytest.mark.parametrize("data", [[], ["a=0.5"], ["a=0"], ["a=x"], ["a=1", "b"], ["a=nan", "b"]])
def test_shares_that_make_no_sense_are_refused(data):
    with pytest.raises(UsageError):
        parse_sources(data)


@pytest.mark.parametrize(
    ("train", "valid"),
    [
        ("Train", "valid"),
        ("DIV2K_train_HR", "DIV2K_valid_HR"),
        ("train2017", "val2017"),
        ("set/train/cats", "set/val/cats"),
        ("photos", "validation"),
    ],
)
def test_a_folder_that_is_split_is_never_trained_on_its_other_parts(tmp_path, train, valid):
    greys(tmp_path / train, 1)
    greys(tmp_path / valid, 2)
    greys(tmp_path / "test", 3)
    corpus = Corpus.scan(parse_sources(tmp_path), None, [32])
    assert set(levels(corpus, 50)) == {1}
    assert {path.parent for path in corpus.held_out} == {tmp_path / valid}
    assert corpus.notes[-1] == f"Validating on {tmp_path / valid}."


def test_test_images_choose_nothing(tmp_path):
    greys(tmp_path / "train", 1)
    greys(tmp_path / "test", 2)
    corpus = Corpus.scan(parse_sources(tmp_path), None, [32])
    assert set(levels(corpus, 50)) == {1}
    assert [path.parent.name for path in corpus.held_out] == ["train"]


def test_a_name_that_only_contains_a_splits_is_trained_on(tmp_path):
    for level, name in enumerate(["valley", "test_tube", "contest"]):
        greys(tmp_path / name, level)
    assert set(levels(Corpus.scan(parse_sources(tmp_path), None, [32]), 50)) == {0, 1, 2}


def test_a_large_validation_folder_is_sampled(tmp_path):
    greys(tmp_path / "train", 1)
    greys(tmp_path / "val", 2, 130)
    corpus = Corpus.scan(parse_sources(tmp_path), None, [32])
    assert (corpus.size, len(corpus.validation())) == (3, 100)
    assert "a sample of 100 of the 130" in corpus.notes[-1]


def test_a_text_file_lists_the_images(tmp_path):
    greys(tmp_path / "é a", 1)
    lines = ["é a/0.png", "", "é a/1.png", "gone.png", str(greys(tmp_path / "b", 2) / "0.png")]
    (tmp_path / "list.txt").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    corpus = Corpus.scan(parse_sources(tmp_path / "list.txt"), None, [32])
    assert (corpus.size, len(corpus.held_out), corpus.unreadable) == (2, 1, 1)
    with pytest.raises(UsageError, match="nor a list of paths"):
        Corpus.scan(parse_sources(tmp_path / "b/0.png"), None, [32])


def test_a_validation_folder_inside_the_data_is_not_trained_on(tmp_path):
    greys(tmp_path / "some", 1)
    corpus = Corpus.scan(parse_sources(tmp_path), greys(tmp_path / "judge", 2), [32])
    assert set(levels(corpus, 50)) == {1}


@pytest.mark.parametrize("change", ["rescale", "recolour"])
def test_augmentation_makes_crops_that_the_picture_does_not_hold(tmp_path, change):
    picture = photograph(48, 48)
    for name in ("a.png", "b.png"):
        Image.fromarray(picture).save(tmp_path / name)
    corpus = Corpus.scan(parse_sources(tmp_path), None, [32])
    windows = np.lib.stride_tricks.sliding_window_view(picture, (32, 32), (0, 1))

    def found(**shares):
        crops, _ = Crops(corpus, 32, Augment(upright=1, **shares), 0, range(20))[0]
        return sum((windows == crop).all((2, 3, 4)).any() for crop in crops.numpy())

    assert found() == 20
    assert found(**{change: 1}) < 5


def test_a_gpu_gets_workers_by_default(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 16)
    options = run.Options(out=Path())
    assert [options.workers_for(torch.device(d)) for d in ("cpu", "cuda")] == [0, 4]
