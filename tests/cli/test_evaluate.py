import csv
import json

import numpy as np
import pytest
import tifffile
from scipy.io import savemat

from tests.scenes import load, save, shaken
from torchpmp.evaluation._datasets import find_cases

LAYOUTS = {
    "kohler": ("Blurry1_2.png", "truth/GroundTruth1_1_1.png", None),
    "sun": ("3_2_blurred.png", "img3_groundtruth_img.png", "kernel2_groundtruth_kernel.png"),
    "lai": ("uniform/text_01_kernel_01.png", "ground_truth/text_01.png", "kernels/kernel_01.png"),
    "pairs": ("blurred/a.png", "sharp/a.bmp", "kernels/a.png"),
}
QUICK = "--preset fast --kernel-size 11"


def lay_out(folder, name, side=160):
    blurred, sharp, kernel = shaken(side, 11)
    if name == "levin":
        savemat(folder / "im01_ker01.mat", {"x": sharp[0, 1].numpy(), "y": blurred[0, 1].numpy()})
        return
    for image, path in zip((blurred, sharp, kernel.flip(2, 3) / kernel.max()), LAYOUTS[name]):
        if path:
            save(image, folder / path)


@pytest.mark.parametrize("name", ["levin", *LAYOUTS])
def test_each_layout_is_scored(run, tmp_path, name):
    lay_out(tmp_path, name)
    status, out, errors = run(f"evaluate {name} . {QUICK} -o scores.json")
    case, mean = json.loads((tmp_path / "scores.json").read_text())
    assert status == 0
    assert "1 cases, 0 harmed" in out
    assert mean["psnr"] == case["psnr"] > case["blurred_psnr"] + 1
    assert ("holds 1 of the" in "".join(errors)) == (name != "pairs")
    if name in ("sun", "lai", "pairs"):
        assert 1 < case["error_ratio"] < 10


def test_csv_and_plot(run, tmp_path):
    lay_out(tmp_path, "pairs")
    save(shaken()[0], tmp_path / "blurred/alone.png")
    _, _, errors = run(f"evaluate pairs . {QUICK} -o s.csv --plot p.png")
    assert "alone has no sharp image" in errors[0]
    rows = csv.DictReader((tmp_path / "s.csv").read_text().splitlines())
    assert [row["case"] for row in rows] == ["a", "mean"]
    assert load(tmp_path / "p.png").std() > 0.05


def test_a_missing_set_says_what_was_expected(run):
    assert run("evaluate levin nowhere") == (
        1,
        "",
        ["torchpmp: no levin cases in nowhere: expected im01_ker01.mat and so on"],
    )


@pytest.mark.parametrize(("study", "count"), [("patch-size", 5), ("prior", 2), ("solvers", 3)])
def test_each_variant_of_a_study_differs(run, tmp_path, study, count):
    lay_out(tmp_path, "pairs", 200)
    assert run(f"study {study} pairs . {QUICK} --set inner_steps=2 -o s.json")[0] == 0
    assert len({row["psnr"] for row in json.loads((tmp_path / "s.json").read_text())}) == count


def test_blur_empties_the_darkest_band_of_minima(run, tmp_path):
    lay_out(tmp_path, "pairs")
    assert run("study minima pairs . -o s.json --plot p.png")[0] == 0
    darkest = json.loads((tmp_path / "s.json").read_text())[0]
    assert darkest["sharp"] > darkest["blurred"]


def test_file_names_stay_text_in_tables_and_on_the_terminal(run, tmp_path):
    # The name, its cell in CSV, and its cell in Markdown.
    names = [
        ("+a_b", "'+a_b", "+a_b"),
        ("-1;@A1", "'-1;'@A1", "-1;@A1"),
        ("<b>|[x](y) _z_", "<b>|[x](y) _z_", r"\<b\>\|\[x\](y) \_z\_"),
        ("=1+1", "'=1+1", "=1+1"),
        ("a\n\x1b", r"a\n\x1b", r"a\\n\\x1b"),
    ]
    blurred, sharp, _ = shaken(48, 7)
    for name, *_ in names:
        save(blurred, tmp_path / f"blurred/{name}.png")
        save(sharp, tmp_path / f"sharp/{name}.png")
    save(blurred, tmp_path / "blurred/\x1b[2J.png")
    _, out, errors = run("evaluate pairs . --preset fast --kernel-size 7 -o s.csv")
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [row["case"] for row in rows[:-1]] == [cell for _, cell, _ in names]
    assert [line[2:].split(" | ")[0].rstrip() for line in out.splitlines()[2:-2]] == [
        cell for *_, cell in names
    ]
    assert errors[0].startswith(r"torchpmp: \x1b[2J")


def test_both_sides_of_a_float_pair_keep_one_scale(tmp_path):
    for folder, peak in (("blurred", 300), ("sharp", 900)):
        (tmp_path / folder).mkdir()
        pixels = np.full((16, 16), 100, np.float32)
        pixels[8, 8] = peak
        tifffile.imwrite(tmp_path / folder / "a.tif", pixels)
    (case,), _ = find_cases("pairs", tmp_path, "")
    assert [x[0, 0, 0, 0].item() for x in case.images()] == pytest.approx([1 / 9] * 2)
