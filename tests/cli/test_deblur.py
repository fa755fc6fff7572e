import errno
import os
import re

import numpy as np
import pytest
import torch

from tests.scenes import gain, load, photo, save, shaken
from torchpmp import PMPDeblur

QUICK = "--preset fast --kernel-size 7 --force"


def small(path, seed=1):
    return save(shaken(48, 7, seed)[0], path, format="PNG")


def files(folder):
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file())


def test_a_photo_is_restored_with_no_option_and_its_kernel_can_be_used_again(run, tmp_path):
    blurred, sharp, _ = shaken(192, 15)
    save(blurred, tmp_path / "a.jpg", quality=95)
    assert run("deblur a.jpg -o b.jpg --save-kernel k.png --report") == (0, "1 restored\n", [])
    assert run("deblur a.jpg -o c.png --kernel k.png")[0] == 0
    for name in ("b.jpg", "c.png"):
        assert gain(load(tmp_path / name), blurred, sharp) > 3
    assert load(tmp_path / "b.jpg.report.png").std() > 0.1


def test_an_even_kernel(run, tmp_path):
    blurred, sharp, kernel = shaken()
    save(blurred, tmp_path / "a.png")
    np.save(tmp_path / "k.npy", np.pad(kernel[0, 0], (1, 0)))
    assert run("deblur a.png -o b.png --kernel k.npy")[0] == 0
    assert (load(tmp_path / "b.png") - sharp).square().mean() < (
        blurred - sharp
    ).square().mean() / 3


def test_a_sharp_photo_is_copied_and_the_command_says_so(run, tmp_path):
    source = save(photo(192), tmp_path / "a.jpg", quality=95)
    status, out, errors = run("deblur a.jpg -o b.jpg")
    assert (status, out) == (0, "1 left unchanged\n")
    assert "a.jpg: left unchanged" in errors[0]
    assert (tmp_path / "b.jpg").read_bytes() == source.read_bytes()


def test_folders_are_batched_mirrored_and_skipped_on_a_rerun(run, tmp_path, monkeypatch):
    names = ["one/a.png", "one/deep/É.JPG", "two/a.png", "two/nameless"]
    for seed, name in enumerate(names):
        small(tmp_path / name, seed)
    (tmp_path / "one/notes.txt").write_text("not a photo")
    sizes, deblur = [], PMPDeblur.deblur
    monkeypatch.setattr(
        PMPDeblur, "deblur", lambda self, x: sizes.append(len(x)) or deblur(self, x)
    )
    assert run(f"deblur one two one/a.png -o one/out {QUICK}")[:2] == (0, "4 restored\n")
    assert files(tmp_path / "one/out") == [*names[:3], "two/nameless.png"]
    assert sizes == [4]
    (tmp_path / "one/out/two/a.png").unlink()
    assert run(f"deblur one two -o one/out --skip-existing {QUICK}")[1] == "1 restored, 3 skipped\n"


def test_bad_files_get_a_line_each_and_the_rest_are_done(run, tmp_path):
    good = small(tmp_path / "in/good.png")
    for name, data in {
        "cut.png": good.read_bytes()[:999],
        "empty.jpg": b"",
        "text.png": b"hi",
    }.items():
        (tmp_path / "in" / name).write_bytes(data)
    status, out, errors = run(f"deblur in gone.png -o out {QUICK}")
    assert (status, out) == (1, "1 restored, 4 failed\n")
    assert [re.search(r"(\w+)\.\w+: ", line)[1] for line in errors] == [
        "cut",
        "empty",
        "text",
        "gone",
    ]
    assert files(tmp_path / "out") == ["good.png"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a.png -o a.png", "--overwrite"),
        ("a.png -o b.xyz", "extension"),
        ("a.png -o b.png --save-kernel b.png", "would write it"),
        ("a.png -o b.png --report a.png --overwrite", "is an input"),
        ("a.png a.png -o b.png", "need a folder"),
        ("a.png -o b.png --kernel-size 8", "try 9"),
        ("a.png -o b.png --kernel-size 99", "too large"),
        ("a.png -o b.png --kernel-size big", "whole number"),
        ("a.png -o b.png --preset best", "invalid choice"),
        ("a.png -o b.png --set gama=2", "mean 'gamma'"),
        ("a.png -o b.png --device cuda:99", "--device cpu"),
        ("a.png -o b.png --weights a.png", "not torchpmp weights"),
        ("a.png -o b.png --kernel none.npy", "none.npy"),
    ],
)
def test_mistakes_get_one_line_and_cost_nothing(run, tmp_path, line, words):
    before = small(tmp_path / "a.png").read_bytes()
    status, out, errors = run(f"deblur {line}")
    assert (bool(status), out, len(errors)) == (True, "", 1)
    assert words in errors[0]
    assert files(tmp_path) == ["a.png"]
    assert (tmp_path / "a.png").read_bytes() == before


@pytest.mark.parametrize("mishap", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_broken_write_leaves_the_old_file(run, tmp_path, monkeypatch, mishap):
    def fail(_):
        raise mishap

    small(tmp_path / "a.png")
    (tmp_path / "b.png").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    status, _, errors = run(f"deblur a.png -o b.png --overwrite {QUICK}")
    assert (bool(status), len(errors)) == (True, 1)
    assert files(tmp_path) == ["a.png", "b.png"]
    assert (tmp_path / "b.png").read_text() == "old"


@pytest.mark.parametrize("shape", [(1, 1), (2, 300), (300, 4), (9, 9)])
def test_tiny_photos_are_not_refused(run, tmp_path, shape):
    save(torch.rand(1, 3, *shape), tmp_path / "a.png")
    assert run("deblur a.png -o b.png")[0] == 0
    assert load(tmp_path / "b.png").shape[-2:] == shape


def test_two_processes_share_the_files_and_outlast_a_failure(torchrun, tmp_path):
    for seed in range(3):
        small(tmp_path / f"in/{seed}.png", seed)
    (tmp_path / "in/bad.png").touch()
    result = torchrun(f"deblur in -o out {QUICK}")
    assert result.returncode != 0
    # Some versions of gloo announce themselves on standard output.
    assert re.findall(r"\d+ restored.*", result.stdout) == ["3 restored, 1 failed"]
    assert files(tmp_path / "out") == ["0.png", "1.png", "2.png"]


def test_demo(run, tmp_path):
    status, out, _ = run("demo")
    before, after = map(float, re.findall(r"([\d.]+) dB", out))
    assert status == 0
    assert after > before + 5
    assert load(tmp_path / "demo.png").std() > 0.1
