import errno
import json
import os
import re

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tests.scenes import gain, load, photo, save, shaken
from torchpmp import KernelEstimator, PMPDeblur, blur
from torchpmp.cli.progress import PhotoBar
from torchpmp.cli.solving import Solver
from torchpmp.io import Photo
from torchpmp.training import shake_kernels

QUICK = "--preset fast --kernel-size 7 --force"


def small(path, seed=1):
    return save(shaken(48, 7, seed)[0], path, format="PNG")


def files(folder):
    paths = (p for p in folder.rglob("*") if p.is_file() and p.name != ".torchpmp-results")
    return sorted(path.relative_to(folder).as_posix() for path in paths)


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
    assert "a.jpg: left unchanged, as it is already sharp" in errors[0]
    assert (tmp_path / "b.jpg").read_bytes() == source.read_bytes()


def test_folders_are_batched_mirrored_and_skipped_on_a_rerun(run, tmp_path, monkeypatch):
    names = ["one/a.png", "one/deep/É.JPG", "two/a.png", "two/nameless"]
    for seed, name in enumerate(names):
        small(tmp_path / name, seed)
    (tmp_path / "one/notes.txt").write_text("not a photo")
    sizes, deblur = [], PMPDeblur.deblur
    monkeypatch.setattr(
        PMPDeblur, "deblur", lambda self, x, mask: sizes.append(len(x)) or deblur(self, x, mask)
    )
    assert (
        run(f"deblur one two one/a.png -o one/out {QUICK}")[1] == "4 restored, 1 ignored (.txt)\n"
    )
    assert files(tmp_path / "one/out") == [*names[:3], "two/nameless.png"]
    assert sizes == [4]
    (tmp_path / "one/out/two/a.png").unlink()
    summary = run(f"deblur one two -o one/out --skip-existing {QUICK}")[1]
    assert summary == "1 restored, 3 skipped, 1 ignored (.txt)\n"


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
        ("a.png -o a.png", "the original would be replaced"),
        (". -o .", "the original would be replaced"),
        ("a.png -o b.png --device meta", "--device cpu"),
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


@pytest.mark.parametrize(("line", "least"), [("demo", 5), ("demo --scene night", 2)])
def test_demo(run, tmp_path, line, least):
    status, out, _ = run(line)
    before, after = map(float, re.findall(r"([\d.]+) dB", out))
    assert status == 0
    assert after > before + least
    assert load(tmp_path / "demo.png").std() > 0.1


def test_a_wrong_kernel_is_told_from_a_sharp_photo(run, tmp_path):
    save(shaken(192, 31)[0], tmp_path / "a.png")
    wrong = torch.zeros(1, 1, 31, 31)
    wrong[..., 2, 2] = wrong[..., 28, 28] = 0.5
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(KernelEstimator, "forward", lambda _, image, **__: wrong.to(image))
        _, out, errors = run("deblur a.png -o b.png --kernel-size 31")
    assert out == "1 left unchanged\n"
    assert "no kernel was found" in errors[0]


def test_alpha_and_a_mask_file_keep_pixels_out(run, tmp_path):
    blurred, sharp, _ = shaken(160, 13)
    mask = torch.ones(1, 1, 160, 160)
    mask[..., 110:, 100:] = 0
    save(torch.cat((blurred * mask, mask), 1), tmp_path / "cutout.png")
    save(blurred * mask, tmp_path / "plain.png")
    save(mask, tmp_path / "mask.png")
    assert run("deblur cutout.png -o a.png")[1] == "1 restored\n"
    assert run("deblur plain.png -o b.png --mask mask.png")[0] == 0
    image = load(tmp_path / "b.png")
    assert torch.equal(load(tmp_path / "a.png")[:, :3], image)
    assert not (image * (1 - mask)).any()
    assert gain(image.where(mask > 0, blurred), blurred, sharp) > 3


def test_every_band_of_a_float_file_is_restored_and_its_gaps_stay(run, tmp_path):
    blurred, sharp, _ = (x[:, :2] for x in shaken(128, 11))
    samples = 900 * blurred[0].permute(1, 2, 0).numpy()
    samples[5, 5] = np.nan
    tifffile.imwrite(tmp_path / "a.tif", samples, photometric="minisblack", planarconfig="contig")
    assert run("deblur a.tif -o b.tif --kernel-size 11")[:2] == (0, "1 restored\n")
    image = torch.from_numpy(tifffile.imread(tmp_path / "b.tif")).permute(2, 0, 1)[None] / 900
    assert image.isnan().sum() == 2
    assert gain(*(x.transpose(0, 1) for x in (image.nan_to_num(), blurred, sharp))) > 3


def test_a_field_is_saved_drawn_and_used_again(run, tmp_path):
    field = shake_kernels(4, 9, seed=3).view(1, 2, 2, 9, 9)
    save(blur(photo(128), field), tmp_path / "a.png")
    np.save(tmp_path / "k.npy", field[0])
    assert run("deblur a.png -o b.png --kernel k.npy --save-kernel k.png --report r.png")[0] == 0
    assert run("deblur a.png -o c.png --kernel k.png")[0] == 0
    assert gain(load(tmp_path / "c.png"), load(tmp_path / "a.png"), photo(128)) > 1
    report, after = load(tmp_path / "r.png"), load(tmp_path / "b.png")
    torch.testing.assert_close(report[..., -136:-8, 152:280], after, atol=0.005, rtol=0)


def test_new_formats_are_done_and_the_unsupported_are_counted(run, tmp_path):
    with Image.open(small(tmp_path / "in/a.png")) as image:
        image.save(tmp_path / "in/b.avif")
    for name in ("c.CR3", "d.nef"):
        (tmp_path / "in" / name).write_bytes(b"II*\0")
    assert run(f"deblur in -o out {QUICK}")[:2] == (0, "2 restored, 2 not supported (.cr3 .nef)\n")


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError(),
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
        RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"),
        RuntimeError("MPS backend out of memory (MPS allocated: 9.07 GB)"),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"),
        RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 9 bytes"),
    ],
)
def test_a_batch_is_halved_when_memory_runs_out(run, tmp_path, monkeypatch, error):
    for seed in range(3):
        small(tmp_path / f"in/{seed}.png", seed)
    deblur = PMPDeblur.deblur

    def one_at_most(self, blurred, mask):
        if len(blurred) > 1:
            raise error
        return deblur(self, blurred, mask)

    monkeypatch.setattr(PMPDeblur, "deblur", one_at_most)
    assert run(f"deblur in -o out {QUICK}") == (0, "3 restored\n", [])


def test_more_processes_than_gpus_is_an_error_at_the_start(run, tmp_path, monkeypatch):
    small(tmp_path / "a.png")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert "--nproc-per-node 1" in run("deblur a.png -o b.png --device cuda")[2][0]


def test_the_bar_moves_within_a_photo():
    layer, shares = PMPDeblur(7, "fast"), []
    layer.estimator.register_forward_pre_hook(lambda *_: shares.append(bar.share))
    layer.deconvolver.register_forward_pre_hook(lambda *_: shares.append(bar.share))
    with PhotoBar(layer, 1, hidden=True) as bar:
        bar.start(1)
        layer(shaken(48, 7)[0])
    assert 0 == shares[0] < shares[1] < bar.share < 1


def test_a_batch_of_kernels_is_not_taken_for_a_field(run, tmp_path):
    blurred, _, kernel = shaken(48, 7)
    save(blurred, tmp_path / "a.png")
    np.save(tmp_path / "k.npy", kernel.repeat(3, 1, 1, 1).numpy())
    status, _, errors = run("deblur a.png -o b.png --kernel k.npy")
    assert (status, (tmp_path / "b.png").exists()) == (1, False)
    assert "could be a batch" in errors[-1]


def test_what_a_file_states_leaves_the_layer_as_it_was():
    layer, pixels = PMPDeblur(7, "fast"), shaken(48, 7)[0][0]
    before, solver = layer.settings, Solver(layer, None, None, torch.device("cpu"))
    (banded,), (plain,) = (solver.solve([Photo(pixels, bands=n)]) for n in (2, 0))
    assert not torch.equal(banded.image, plain.image)
    solver.solve([Photo(pixels, bands=2)])
    assert layer.settings == before


@pytest.mark.parametrize(
    ("kind", "white", "no_data"),
    [("f4", 0.9, -9999), ("f4", 900, -3.4028235e38), ("i2", 9000, -32768), ("u1", 255, 0)],
)
def test_declared_gaps_take_no_part_and_none_is_added(run, tmp_path, kind, white, no_data):
    blurred, sharp, kernel = shaken(96, 9, name="camera")
    samples = (white * (blurred[0, 0] - 0.04)).clamp_min(white / 255).numpy().astype(kind)
    samples[20:30, 60:75] = no_data
    gaps = samples == samples[20, 60]
    tifffile.imwrite(tmp_path / "a.tif", samples, extratags=[(42113, "s", 0, str(no_data))])
    np.save(tmp_path / "k.npy", kernel)
    line = json.loads(run("deblur a.tif -o b.tif --kernel k.npy --preset fast --json")[1])
    assert line["mask"] == pytest.approx(1 - gaps.mean(), abs=1e-3)
    restored = tifffile.imread(tmp_path / "b.tif")
    assert np.array_equal(restored == samples[20, 60], gaps)
    image = torch.from_numpy(np.where(gaps, blurred, restored / white + 0.04)).float()
    assert gain(image, blurred, sharp) > 3


@pytest.mark.parametrize(("kind", "bias"), [("u1", 0), ("u2", 0), ("u2", 100), ("i4", 0)])
def test_a_few_photons_are_not_rounded_away(run, tmp_path, kind, bias):
    sharp, kernel = photo(96, "camera") ** 2, shake_kernels(1, 7, seed=1)
    counts = torch.poisson(blur(sharp, kernel), torch.Generator().manual_seed(0))
    tifffile.imwrite(tmp_path / "a.tif", (bias + counts[0, 0]).numpy().astype(kind))
    np.save(tmp_path / "k.npy", kernel)
    assert run("deblur a.tif -o b.tif --kernel k.npy --set tone_curve=1")[0] == 0
    image = torch.from_numpy(tifffile.imread(tmp_path / "b.tif").astype("f4")) - bias
    assert image.sum().item() == pytest.approx(counts.sum().item(), rel=0.01)
    assert (image - sharp).square().mean() < 0.1 * (counts - sharp).square().mean()


@pytest.mark.parametrize("blur", ["--kernel k.npy", "--kernel-size 9"])
def test_json_shows_what_was_found_of_a_sensors_counts(run, tmp_path, blur):
    blurred, _, kernel = shaken(96, 9, noise=0.02, name="camera")
    tifffile.imwrite(tmp_path / "a.tif", (9000 + 1000 * blurred[0, 0]).numpy().astype("u2"))
    np.save(tmp_path / "k.npy", kernel)
    line = json.loads(run(f"deblur a.tif -o b.tif {blur} --preset fast --json")[1])
    assert (line["tone_curve"], line["mask"], line["unit"]) == (1, 1, 65535)
    assert line["noise"] * 65535 == pytest.approx(20, rel=0.2)
    assert 65535 * np.ravel(line["value_range"]) == pytest.approx([9000, 9900], rel=0.1)
