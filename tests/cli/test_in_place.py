"""Runs that write among their own inputs restore each photo once, and harm no other file."""

import io
import os
import shutil
import stat
import sys
from hashlib import sha256
from pathlib import Path

import pytest

from tests.cli.test_deblur import QUICK, files, small
from tests.scenes import load, photo, save
from torchpmp.cli import deblur

NAMES = ["0.png", "1.png", "sub/2.png"]
IN_PLACE = f"deblur dir -o dir --overwrite {QUICK}"


def contents(folder):
    return {name: Path(folder, name).read_bytes() for name in files(Path(folder))}


def interrupted(run, line):
    def die_at_the_second(path, data, write=deblur.write_atomically):
        if path.name == "1.png":
            raise KeyboardInterrupt
        write(path, data)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(deblur, "write_atomically", die_at_the_second)
        assert run(line)[0] == 130


@pytest.fixture
def unfinished(run, tmp_path):
    """`dir` has its first photo restored, `backup` has none, and `once` has all."""
    for seed, name in enumerate(NAMES):
        small(tmp_path / "backup" / name, seed)
    shutil.copytree("backup", "dir")
    assert run(f"deblur backup -o once {QUICK}")[0] == 0
    interrupted(run, f"{IN_PLACE} --report")


def assert_restored_once():
    for name in NAMES:
        assert (load(Path("dir", name)) - load(Path("once", name))).abs().mean() < 1e-3, name


@pytest.mark.usefixtures("unfinished")
class TestAfterAnUnfinishedRun:
    def test_each_repeat_does_what_is_left(self, run):
        assert run(f"{IN_PLACE} --report")[:2] == (0, "2 restored, 1 skipped\n")
        status, out, errors = run(f"{IN_PLACE} --report")
        assert (status, out) == (0, "3 skipped\n")
        assert "3 skipped as restored already" in errors[0]
        assert files(Path("dir")) == sorted([*NAMES, *(f"{name}.report.png" for name in NAMES)])
        assert_restored_once()

    @pytest.mark.parametrize("source", ["dir", "backup"])
    def test_skipping_replaces_nothing(self, run, source):
        before = contents("dir")
        assert run(f"deblur {source} -o dir --skip-existing {QUICK}")[0] == 0
        assert contents("dir") == before

    @pytest.mark.parametrize(
        "other",
        [
            "new.png -o dir",
            "dir/1.png -o dir",
            "dir/sub -o dir/sub",
            "dir/1.png -o dir/1.png",
            "dir/0.png -o dir/0.png",
            "backup/sub -o dir/sub",
        ],
    )
    def test_no_other_run_gets_a_photo_restored_twice(self, run, other):
        small(Path("new.png"))
        assert run(f"deblur {other} --overwrite {QUICK}")[0] == 0
        assert run(IN_PLACE)[0] == 0
        assert_restored_once()

    def test_a_redo_from_backups_is_done(self, run):
        assert run(f"deblur backup -o dir --overwrite {QUICK} --smoothness 3")[1] == "3 restored\n"
        redone = contents("dir")
        assert redone["0.png"] != contents("once")["0.png"]
        assert run(IN_PLACE)[0] == 0
        assert contents("dir") == redone

    def test_two_processes_keep_the_same_rules(self, torchrun):
        before = contents("dir")
        assert "3 skipped" in torchrun(f"deblur dir -o dir --skip-existing --report {QUICK}").stdout
        assert contents("dir") == before
        assert "3 restored" in torchrun(f"deblur backup -o dir --overwrite {QUICK}").stdout
        shutil.copy("backup/1.png", "dir")
        assert "1 restored, 2 skipped" in torchrun(f"{IN_PLACE} --report").stdout
        assert_restored_once()


def test_a_photo_that_was_left_unchanged_is_neither_rewritten_nor_done(run, tmp_path):
    path = save(photo(96), tmp_path / "dir/0.png")
    os.utime(path, (0, 0))
    (tmp_path / "dir/bad.png").touch()
    assert run("deblur dir -o dir --overwrite --preset fast")[1] == "1 left unchanged, 1 failed\n"
    assert path.stat().st_mtime == 0
    assert run(IN_PLACE)[1] == "1 restored, 1 failed\n"
    assert run(IN_PLACE)[1] == "1 skipped, 1 failed\n"


def test_the_record_of_an_earlier_release_is_read(run, tmp_path):
    data = small(tmp_path / "dir/sub/0.png").read_bytes()
    Path("dir/.torchpmp-unfinished").write_text("\n" + sha256(data).hexdigest())
    assert run(f"deblur dir/sub -o dir/sub --overwrite {QUICK}")[1] == "1 skipped\n"


def test_an_output_folder_among_the_inputs_has_its_own_photos_done(run, tmp_path):
    small(tmp_path / "dir/a.png")
    before = small(tmp_path / "dir/2023/b.png", 2).read_bytes()
    for flag in ("", "--overwrite"):
        assert run(f"deblur dir -o dir/2023 {flag} {QUICK}") == (0, "2 restored\n", [])
    assert files(tmp_path / "dir/2023") == ["2023/b.png", "a.png", "b.png"]
    assert Path("dir/2023/b.png").read_bytes() == before


def test_a_photo_in_the_output_folder_is_not_taken_for_its_namesakes_result(run, tmp_path):
    small(tmp_path / "dir/a.png")
    small(tmp_path / "dir/2023/a.png", 2)
    before = contents("dir")
    assert "is an input too" in run(f"deblur dir -o dir/2023 --overwrite {QUICK}")[2][0]
    assert contents("dir") == before


@pytest.mark.parametrize("target", ["../elsewhere", "../elsewhere/a.png", "a.png"])
def test_nothing_is_replaced_through_a_link(run, tmp_path, target):
    small(tmp_path / "dir/a.png")
    before = small(tmp_path / "elsewhere/a.png").read_bytes()
    (link := Path("dir/link" + Path(target).suffix)).symlink_to(target)
    status, out, errors = run(IN_PLACE)
    assert (status, out) == (1, "1 restored, 1 failed\n")
    assert "behind a link" in errors[0]
    assert link.is_symlink()
    assert os.listdir("elsewhere") == ["a.png"]
    assert Path("elsewhere/a.png").read_bytes() == before


def test_a_link_that_is_named_is_followed(run, tmp_path):
    small(tmp_path / "elsewhere/a.png")
    Path("dir").symlink_to("elsewhere")
    assert run(IN_PLACE) == (0, "1 restored\n", [])


def test_the_other_names_of_a_hard_link_keep_the_original(run, tmp_path):
    before = small(tmp_path / "dir/a.png").read_bytes()
    for name in ("dir/b.png", "backup.png"):
        os.link("dir/a.png", name)
    assert run(IN_PLACE)[1] == "2 restored\n"
    assert Path("backup.png").read_bytes() == before
    assert before not in contents("dir").values()


@pytest.mark.parametrize("line", ["dir -o dir", "dir/a.png -o b.png --save-kernel dir/k.npy"])
def test_a_read_only_file_is_not_replaced(run, tmp_path, line):
    small(tmp_path / "dir/a.png").chmod(0o444)
    Path("dir/k.npy").touch(0o444)
    before = contents(".")
    status, _, errors = run(f"deblur {line} --overwrite {QUICK}")
    assert (status, contents("."), len(os.listdir("dir"))) == (1, before, 2)
    assert "read-only" in errors[0]


@pytest.mark.skipif(not hasattr(os, "setxattr"), reason="Python has no extended attributes here")
def test_a_replaced_file_keeps_its_owner_mode_and_attributes(run, tmp_path):
    path = small(tmp_path / "dir/a.png")
    owner = (1234, 5678) if os.getuid() == 0 else (os.getuid(), os.getgid())
    os.chown(path, *owner)
    path.chmod(0o640)
    os.utime(path, (0, 0))
    try:
        os.setxattr(path, "user.xdg.tags", b"holiday")
    except OSError:
        pytest.skip("this file system has no extended attributes")
    assert run(IN_PLACE)[1] == "1 restored\n"
    status = path.stat()
    assert (status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)) == (*owner, 0o640)
    assert os.getxattr(path, "user.xdg.tags") == b"holiday"
    assert status.st_mtime > 0  # or a backup might miss the change


@pytest.mark.parametrize("source", ["a.bmp", "here/a.bmp", "-"])
def test_an_original_is_not_replaced_by_less_however_it_is_named(
    run, tmp_path, monkeypatch, source
):
    # It is a JPEG inside, and a BMP has no place for its comment.
    before = save(photo(48), tmp_path / "a.bmp", format="JPEG", comment="mine").read_bytes()
    Path("here").symlink_to(".")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(before)))
    status, _, errors = run(f"deblur {source} -o a.bmp --overwrite {QUICK}")
    assert (status, Path("a.bmp").read_bytes()) == (1, before)
    assert "another -o" in errors[0]
    shutil.copy("a.bmp", "copy.bmp")
    assert run(f"deblur a.bmp -o copy.bmp --overwrite {QUICK}")[0] == 0
