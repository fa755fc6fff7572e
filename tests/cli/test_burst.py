import pytest
from PIL import Image

from tests.nn.test_burst import burst
from tests.scenes import gain, load, photo, save


@pytest.fixture
def frames(tmp_path):
    for index, frame in enumerate(burst()[0].clamp(0, 1)):
        save(frame[None], tmp_path / f"frames/{index}.png", dpi=(100 + index,) * 2)


def test_a_burst_has_the_view_and_metadata_of_its_reference(run, frames, tmp_path):
    save(photo(160, "coffee"), tmp_path / "odd.png")
    line = "burst odd.png frames -o a.png --preset fast --kernel-size 13 --reference 1 --report"
    status, out, errors = run(line)
    assert (status, out) == (0, "restored from 4 of 5 frames, in the view of frames/0.png\n")
    assert [each.partition(",")[0] for each in errors] == ["odd.png: dropped"]
    assert gain(load(tmp_path / "a.png"), burst()[0][:1], burst()[1]) > 4
    with Image.open(tmp_path / "a.png") as image:
        assert round(image.info["dpi"][0]) == 100
    assert (tmp_path / "a.png.report.png").exists()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("frames -o frames/2.png --overwrite", "is an input too"),
        ("frames small.png -o a.png", "frames need one size"),
        ("frames -o small.png", "exists already"),
        ("frames -o a.png --reference 4", "reference must be"),
        ("frames " * 17 + "-o a.png", "1 to 64 frames, not 68"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(run, frames, tmp_path, line, words):
    save(photo(64), tmp_path / "small.png")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.png")}
    status, _, (error,) = run(f"burst {line}")
    assert status == 1
    assert words in error
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.png")} == before
