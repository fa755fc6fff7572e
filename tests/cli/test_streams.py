"""The command among other programs: pipes, links, and lines of JSON."""

import io
import json
import os
import sys
import threading

import numpy as np
import pytest
import tifffile
import torch

from tests.scenes import gain, load, photo, save, shaken
from torchpmp import blur
from torchpmp.cli import main

QUICK = "--preset fast --kernel-size 7 --force"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="this system has no named pipes")
def test_an_unchanged_photo_from_a_pipe_is_written_whole(run, tmp_path):
    data = save(photo(96), tmp_path / "a.png").read_bytes()
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[data], daemon=True).start()
    assert run("deblur pipe -o b.png --preset fast")[:2] == (0, "1 left unchanged\n")
    assert (tmp_path / "b.png").read_bytes() == data


def test_a_dash_is_standard_input_and_output(tmp_path, monkeypatch, capsysbinary):
    monkeypatch.chdir(tmp_path)
    data = save(shaken(48, 7)[0], tmp_path / "a.jpg").read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert main(f"deblur - -o - {QUICK}".split()) == 0
    out, errors = capsysbinary.readouterr()
    assert main(f"deblur a.jpg -o b.jpg {QUICK}".split()) == 0
    assert (out, errors) == ((tmp_path / "b.jpg").read_bytes(), b"1 restored\n")


@pytest.mark.parametrize("line", ["a.png a.png -o -", "a.png -o - --json", "a.png -o - --report"])
def test_standard_output_takes_one_thing(run, tmp_path, line):
    save(photo(32), tmp_path / "a.png")
    status, out, errors = run(f"deblur {line}")
    assert (status, out, len(errors)) == (1, "", 1)
    assert "standard output" in errors[0]


def test_links_are_followed_and_every_file_is_reported(run, tmp_path):
    save(shaken(128, 11)[0], tmp_path / "elsewhere/a.png")
    (folder := tmp_path / "in").mkdir()
    links = {
        "linked": "../elsewhere",
        "loop": ".",
        "up": "..",
        "gone.jpg": "nowhere",
        "o.png": "o.png",
    }
    for name, target in links.items():
        (folder / name).symlink_to(target)
    for name in ("notes.txt", ".hidden.png", "raw.nef"):
        (folder / name).write_text("x")
    status, out, errors = run("deblur in -o out --json --preset fast")
    lines = {line["file"]: line for line in map(json.loads, out.splitlines())}
    assert {name.removeprefix("in/"): line["outcome"] for name, line in lines.items()} == {
        "linked/a.png": "restored",
        "raw.nef": "not supported",
        **dict.fromkeys(("gone.jpg", "o.png"), "failed"),
        **dict.fromkeys(("loop", "up", "notes.txt", ".hidden.png"), "ignored"),
    }
    assert status == 1
    assert errors[-1].startswith("1 restored, 2 failed, 1 not supported (.nef), 4 ignored")
    done = lines["in/linked/a.png"]
    assert (tmp_path / done["output"]).is_file()
    assert (done["tone_curve"], done["notes"]) == (1, [])
    assert 5 <= done["kernel_size"] <= 25
    assert done["expected_gain"] > 2
    assert done["seconds"] > 0
    assert "cannot be opened" in lines["in/gone.jpg"]["notes"][0]


def test_an_empty_output_is_not_taken_as_done(run, tmp_path):
    save(shaken(48, 7)[0], tmp_path / "a.png")
    (tmp_path / "b.png").touch()
    assert run(f"deblur a.png -o b.png --skip-existing {QUICK}")[1] == "1 restored\n"


def test_a_beads_image_serves_as_the_kernel(run, tmp_path):
    sharp, spot = photo(128, "camera"), (-(torch.arange(-16.0, 17) ** 2) / 5).softmax(0)
    blurred = blur(sharp, spot * spot[:, None])
    save(blurred, tmp_path / "a.png")
    bead = 9e4 * spot * spot[:, None] + 100 + 3 * torch.randn(33, 33)
    tifffile.imwrite(tmp_path / "bead.tif", bead.numpy().round().astype(np.uint16))
    status, _, errors = run("deblur a.png -o b.png --kernel bead.tif")
    assert status == 0
    assert errors[0].startswith("bead.tif: a background of 100 ± 3")
    assert gain(load(tmp_path / "b.png"), blurred, sharp) > 3
