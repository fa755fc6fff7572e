"""The command loses no file, and says what went wrong in one line."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import tifffile
import torch

from tests.cli.test_deblur import QUICK, files, small
from tests.scenes import gain, mosaic, photo, save, shaken, unrelated_bands
from torchpmp import Deconvolver, PMPDeblur, save_weights


def test_skipping_replaces_no_file(run, tmp_path):
    small(tmp_path / "a.png")
    (tmp_path / "k.png").write_text("mine")
    _, _, errors = run(f"deblur a.png -o b.png --save-kernel k.png --skip-existing {QUICK}")
    assert (tmp_path / "k.png").read_text() == "mine"
    assert "k.png exists already" in errors[0]


@pytest.mark.parametrize("flag", ["--mask", "--kernel"])
def test_an_output_never_replaces_another_input(run, tmp_path, flag):
    small(tmp_path / "a.png")
    before = save(torch.ones(1, 1, 48, 48), tmp_path / "b.png").read_bytes()
    assert "is an input too" in run(f"deblur a.png -o b.png {flag} b.png --overwrite")[2][0]
    assert (tmp_path / "b.png").read_bytes() == before


def test_a_result_that_is_not_finite_is_never_written(run, tmp_path, monkeypatch):
    before = small(tmp_path / "a.png").read_bytes()
    monkeypatch.setattr(Deconvolver, "forward", lambda _, image, *__, **___: image * torch.nan)
    status, _, errors = run(f"deblur a.png -o a.png --overwrite {QUICK}")
    assert (status, (tmp_path / "a.png").read_bytes()) == (1, before)
    assert "not finite" in errors[0]


def test_damage_is_reported_of_an_unchanged_photo_too(run, tmp_path):
    path = save(photo(192), tmp_path / "a.jpg", quality=95)
    path.write_bytes(path.read_bytes()[:-2])
    line = json.loads(run("deblur a.jpg -o b.jpg --json")[1])
    assert line["outcome"] == "left unchanged"
    assert "lacks its end marker" in line["notes"][0]


@pytest.mark.parametrize("options", ["", "--force", "--kernel k.npy"])
def test_a_mosaic_is_left_as_it_is_with_a_note(run, tmp_path, options):
    blurred, _, kernel = shaken()
    np.save(tmp_path / "k.npy", kernel[0, 0])
    before = save(mosaic(blurred), tmp_path / "a.png").read_bytes()
    _, out, errors = run(f"deblur a.png -o b.png {options}")
    assert (out, (tmp_path / "b.png").read_bytes()) == ("1 left unchanged\n", before)
    assert "demosaic it first" in errors[0]


def test_three_channels_that_a_file_calls_bands_are_solved_as_such(run, tmp_path):
    blurred, sharp, _ = unrelated_bands()
    samples = blurred[0].permute(1, 2, 0).numpy()
    tifffile.imwrite(tmp_path / "a.tif", samples, photometric="minisblack", planarconfig="contig")
    assert run("deblur a.tif -o b.tif")[0] == 0
    image = torch.from_numpy(tifffile.imread(tmp_path / "b.tif")).permute(2, 0, 1)[:, None]
    assert gain(image, blurred.transpose(0, 1), sharp.transpose(0, 1)) > 4


def test_a_file_named_by_a_dash_is_no_pipe(run, tmp_path):
    small(tmp_path / "-")
    assert run(f"deblur . -o out {QUICK}")[:2] == (0, "1 restored\n")
    assert run(f"deblur ./- -o b.png {QUICK}")[:2] == (0, "1 restored\n")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("loop.png -o b.png", "symbolic links"),
        ("a.png -o loop.png", "symbolic links"),
        ("a.png -o loop.png/out/", "symbolic links"),
        ("loop.png -o out/", "symbolic links"),
        ("a.png -o b.png --kernel k.txt", ".npy"),
    ],
)
def test_odd_paths_get_one_line(run, tmp_path, line, words):
    small(tmp_path / "a.png")
    (tmp_path / "loop.png").symlink_to("loop.png")
    np.savetxt(tmp_path / "k.txt", np.eye(3))
    status, _, errors = run(f"deblur {line} {QUICK}")
    assert (status, len(errors)) == (1, 1)
    assert words in errors[0]


def test_no_name_reaches_the_terminal_raw(run, tmp_path):
    undecodable = os.fsdecode(b"\xff")
    small(tmp_path / f"in/{undecodable}.png")
    for name in ("\x1b[2J.png", f"other.{undecodable}\x07"):
        (tmp_path / "in" / name).write_text("no photo")
    save_weights(PMPDeblur(7, "fast"), tmp_path / undecodable)
    _, out, errors = run(f"deblur in -o out --weights {undecodable} --force")
    assert out.startswith("1 restored, 1 failed, 1 ignored")
    assert all(line.isprintable() for line in (out.strip(), *errors))


def test_importing_the_package_installs_no_signal_handler():
    script = """
import signal, sys
sys.argv = ["torchpmp"]
before = list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)))
import torchpmp.cli
assert before == list(map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)))
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_polite_kill_gets_one_line(run, tmp_path, monkeypatch):
    small(tmp_path / "a.png")
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGTERM))
    assert run(f"deblur a.png -o b.png {QUICK}") == (130, "", ["torchpmp: interrupted"])
    assert files(tmp_path) == ["a.png"]
