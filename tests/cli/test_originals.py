"""A run in place keeps all that an original held, or leaves the original alone."""

import io

import numpy as np
import tifffile
from PIL import Image

from tests.io.test_originals import C2PA, CLIPPING_PATH, VIDEO, saved, segment, tiff
from tests.scenes import photo

PIXELS = (255 * photo(48)[0].permute(1, 2, 0)).round().byte().numpy()
KNOWN = "--preset paper --kernel k.npy"


def folder_with(tmp_path, files):
    np.save(tmp_path / "k.npy", np.eye(3))
    (folder := tmp_path / "photos").mkdir()
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return folder


def test_originals_are_replaced_with_all_that_they_held(run, tmp_path):
    path, gain_map = segment(0xED, CLIPPING_PATH), Image.fromarray(PIXELS[::2, ::2, 0])
    counts = 16 * PIXELS[..., 0].astype(np.int16) - 999
    files = {
        "motion.jpg": saved("JPEG", PIXELS, extra=path) + VIDEO,
        "gain.jpg": saved("MPO", PIXELS, save_all=True, append_images=[gain_map]),
        "counts.tif": tiff((counts, {"extratags": [(42112, "s", 0, "<GDALMetadata/>")]})),
        "exact.webp": saved("WEBP", PIXELS, lossless=True),
    }
    folder = folder_with(tmp_path, files)
    assert run(f"deblur photos -o photos --overwrite {KNOWN}") == (0, "4 restored\n", [])
    new = {name: (folder / name).read_bytes() for name in files}
    assert all(new[name] != files[name] for name in files)
    assert (path in new["motion.jpg"], new["motion.jpg"].endswith(VIDEO)) == (True, True)
    with Image.open(io.BytesIO(new["gain.jpg"])) as image:
        image.seek(1)
        assert np.array(image).shape == (24, 24)
    with tifffile.TiffFile(folder / "counts.tif") as file:
        assert (file.pages[0].dtype, file.gdal_metadata) == (np.int16, "<GDALMetadata/>")
    assert new["exact.webp"][12:16] == b"VP8L"


def test_an_original_that_would_lose_something_stays(run, tmp_path):
    signed = saved("JPEG", PIXELS, extra=segment(0xEB, C2PA))
    folder = folder_with(tmp_path, {"signed.jpg": signed})
    status, _, errors = run(f"deblur photos -o photos --overwrite {KNOWN}")
    assert (status, (folder / "signed.jpg").read_bytes()) == (1, signed)
    assert "give another -o" in errors[0]
    status, _, errors = run(f"deblur photos -o restored {KNOWN}")
    assert (
        status,
        Image.open(io.BytesIO((tmp_path / "restored/signed.jpg").read_bytes())).size,
    ) == (0, (48, 48))
    assert "loses its C2PA" in errors[0]
