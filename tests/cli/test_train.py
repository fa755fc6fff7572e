import re
import shutil
from pathlib import Path

import pytest
import torch

import torchpmp
from tests.scenes import photo, save, shaken
from torchpmp import PMPDeblur, load_weights
from torchpmp._weights import read_weights
from torchpmp.training import PairedPhotos, _loop, image_loss

TRAIN = (
    "train photos --preset fast --untrained --kernel-size 7 --crop-size 40 --steps 4 "
    "--validate-every 2 --validation-size 4 --learning-rate 1e-3 --set fall_back=false"
)


@pytest.fixture(autouse=True)
def _photos(tmp_path):
    for name in ("astronaut", "camera", "coffee"):
        save(photo(96, name), tmp_path / f"photos/{name}.png")


def gains(layer):
    return {name: value for name, value in layer.state_dict().items() if "schedule" in name}


def test_a_killed_run_resumes_to_the_same_weights(run, interrupted, tmp_path):
    assert run(f"{TRAIN} -o whole --workers 1")[0] == 0
    interrupted(f"{TRAIN} -o parts")
    assert "another seed" in run(f"{TRAIN} -o parts --seed 5")[2][0]
    status, _, errors = run(f"{TRAIN} -o parts")
    assert (status, errors[0]) == (0, "resuming after step 2")
    assert not (tmp_path / "parts.resume").exists()
    whole, parts = (load_weights(tmp_path / name) for name in ("whole", "parts"))
    torch.testing.assert_close(parts.state_dict(), whole.state_dict())
    assert any(value.any() for value in gains(whole).values())

    save(shaken(48, 7)[0], tmp_path / "a.png")
    assert run("deblur a.png -o b.png --weights whole")[0] == 0
    assert "--overwrite" in run(f"{TRAIN} -o whole")[2][0]


def test_the_best_weights_are_kept_and_not_the_last(run, tmp_path):
    assert run(f"{TRAIN} -o w --part deconvolver --learning-rate 5")[0] == 0
    start = PMPDeblur(7, "fast", pretrained=False, fall_back=False).state_dict()
    torch.testing.assert_close(load_weights(tmp_path / "w").state_dict(), start)


def test_the_kernel_network_is_trained_alone(run, tmp_path):
    assert run(f"{TRAIN} -o w --part kernel_network")[0] == 0
    start = PMPDeblur(7, "fast", pretrained=False, fall_back=False).state_dict()
    trained = load_weights(tmp_path / "w").state_dict()
    moved = [name for name in start if not torch.equal(start[name], trained[name])]
    assert moved
    assert all(name.startswith("estimator.kernel_step.network.") for name in moved)


def test_two_processes_match_one_with_the_doubled_batch(run, torchrun, tmp_path):
    # Without the networks, whose optimiser rounds to bfloat16, the match can be close.
    line = f"{TRAIN} --set network_steps=0"
    assert run(f"{line} -o one --batch-size 2 --device cpu")[0] == 0
    result = torchrun(f"{line} -o two --batch-size 1")
    assert result.returncode == 0, result.stderr
    one, two = (gains(load_weights(tmp_path / name)) for name in ("one", "two"))
    assert max(value.abs().max() for value in one.values()) > 5e-3
    torch.testing.assert_close(two, one, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("train nowhere -o w", "no such folder"),
        ("train photos -o w --kernel-size auto", "needs a number"),
        ("train photos -o w --crop-size 9", "larger crops"),
        ("train photos -o w --part kernel_network --set kernel_network=false", "nothing to learn"),
        ("train photos -o w --learning-rate -1", "learning rate"),
        ("train photos -o w --learning-rate nan", "learning rate"),
        ("train photos -o damaged", "cannot resume"),
    ],
)
def test_mistakes_get_one_line(run, tmp_path, line, words):
    (tmp_path / "damaged.resume").write_text("junk")
    status, _, errors = run(line)
    assert (status, len(errors)) == (1, 1)
    assert words in errors[0]


@pytest.mark.parametrize("part", ["all", "deconvolver"])
@pytest.mark.parametrize("with_kernels", [False, True])
def test_own_pairs_train_and_the_score_is_the_users(run, tmp_path, part, with_kernels):
    blurred, sharp, kernel = shaken(40, 7)
    for name in "ab":
        save(blurred, tmp_path / f"pairs/blurred/{name}.png")
        save(sharp, tmp_path / f"pairs/sharp/{name}.tif")
        if with_kernels:
            save(kernel / kernel.max(), tmp_path / f"pairs/kernels/{name}.png")
    status, out, _ = run(
        f"{TRAIN.replace('photos', 'pairs')} -o w --part {part} --learning-rate 8e-3"
    )
    assert status == 0
    pair = PairedPhotos(tmp_path / "pairs", 40, 7)[0]
    assert pair.kernel.sum().item() == pytest.approx(float(with_kernels))
    layer = load_weights(tmp_path / "w")
    assert any(value.any() for value in gains(layer).values())
    error = image_loss(layer(pair.blurred[None]).clamp_max(1), pair.sharp[None], 2)
    assert float(re.search(r"([\d.]+) dB", out)[1]) == pytest.approx(
        -10 * error.log10().item(), abs=0.05
    )


def test_rebuild_makes_every_shipped_file_and_does_nothing_twice(run, tmp_path):
    assert run("rebuild photos -o w --effort 1e-4")[0] == 0
    for shipped in (Path(torchpmp.__file__).parent / "weights").iterdir():
        (built, _), (expected, _) = (
            read_weights(tmp_path / "w" / shipped.name),
            read_weights(shipped),
        )
        assert {k: v.shape for k, v in built.items()} == {k: v.shape for k, v in expected.items()}
    assert "--overwrite" in run("rebuild photos -o w --effort 1e-4")[2][0]
    assert run("rebuild photos -o w --effort 1e-4 --overwrite")[::2] == (0, [])


@pytest.fixture
def interrupted(run, monkeypatch):
    """Run a line until its third step."""

    def interrupted(line):
        def die_at_step_3(loss, optimisers, rate, done, descend=_loop.descend):
            if done == 3 / 5:
                raise KeyboardInterrupt
            descend(loss, optimisers, rate, done)

        with monkeypatch.context() as patch:
            patch.setattr(_loop, "descend", die_at_step_3)
            assert run(line)[0] == 130

    return interrupted


def test_a_damaged_photo_is_named_at_once_and_the_run_goes_on_without_it(
    run, interrupted, tmp_path, monkeypatch
):
    for name in "abcde":
        shutil.copy(tmp_path / "photos/camera.png", tmp_path / f"photos/{name}.png")
    held, split = [], _loop._split
    monkeypatch.setattr(_loop, "_split", lambda *sets: held.append(sets[1]) or split(*sets))
    interrupted(f"{TRAIN} -o w")
    (cut := tmp_path / "photos/a.png").write_bytes(cut.read_bytes()[:999])
    status, _, errors = run(f"{TRAIN} -o w")
    assert (status, len(errors)) == (1, 1)
    assert "a.png: cut off" in errors[0]
    cut.unlink()
    status, _, errors = run(f"{TRAIN} -o w")
    assert (status, errors[0]) == (0, "resuming after step 2")
    assert held[-1] == held[0]


def test_a_resumed_run_writes_its_weights_again_if_they_are_gone(run, interrupted, tmp_path):
    line = f"{TRAIN} -o w --part deconvolver --learning-rate 0"
    interrupted(line)
    (tmp_path / "w").unlink()
    assert run(line)[0] == 0
    assert load_weights(tmp_path / "w").preset == "fast"


def test_a_blank_pair_leaves_the_score_finite(run, tmp_path):
    for name in ("blurred/a", "blurred/b", "sharp/a", "sharp/b"):
        save(torch.zeros(1, 3, 40, 40), tmp_path / f"pairs/{name}.png")
    assert "PSNR 90.00 dB" in run(f"{TRAIN.replace('photos', 'pairs')} -o w")[1]
