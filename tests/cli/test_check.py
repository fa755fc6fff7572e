import pytest
import torch

from torchpmp.cli import check

SMALL = "check --side 48 --batches 2 --presets fast"


@pytest.fixture(autouse=True)
def _time_once(monkeypatch):
    monkeypatch.setattr(check, "_TIMED_SECONDS", 0)


def test_a_device_is_tested_compared_and_timed(run, tmp_path, device):
    (tmp_path / "test_it.py").write_text(f"def test_on_{device.type}():\n    open('ran', 'w')")
    status, out, errors = run(f"{SMALL} --tests test_it.py")
    assert (status, errors) == (0, [])
    assert (tmp_path / "ran").exists()
    rows = {line[:24].strip(): line[24:].split() for line in out.splitlines()}
    assert float(rows["fast, given size"][2]) < 1e-6
    for name in ("fast, batch of 2", "ResNet-18, batch of 2"):
        assert all(float(cell) > 0 for cell in rows[name][: 4 if device.type == "cuda" else 1])


def test_a_failed_test_and_a_differing_result_fail_the_check(run, tmp_path, device, monkeypatch):
    (tmp_path / "test_it.py").write_text(f"def test_on_{device.type}():\n    assert False")
    monkeypatch.setattr(check, "_time", lambda *_: None)
    monkeypatch.setattr(
        check, "deblur", lambda x, **_: type("Result", (), {"image": x + torch.rand_like(x) / 99})
    )
    status, out, errors = run(f"{SMALL} --tests test_it.py")
    assert (status, out.count("DIFFERS"), len(errors)) == (1, 4, 2)


def test_outside_a_clone_it_says_what_to_do(run):
    status, _, errors = run("check")
    assert status == 1
    assert "--no-tests" in errors[0]
