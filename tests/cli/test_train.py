import math
import re
import shutil
from pathlib import Path

import pytest
import torch

import torchpmp
from tests.scenes import photo, save, shaken
from torchpmp import PMPDeblur, load_weights, save_weights
from torchpmp._weights import read_weights
from torchpmp.training import PairedPhotos, _loop, image_loss
from torchpmp.training._objective import Objective
from torchpmp.training.simulation.photos import Shot

TRAIN = (
    "train photos --preset fast --untrained --kernel-size 7 --crop-size 40 --steps 4 "
    "--validate-every 2 --validation-size 4 --learning-rate 1e-3 --set fall_back=false --workers 0"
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


def test_weights_that_lower_the_loss_but_harm_the_output_are_not_kept(run, tmp_path, monkeypatch):
    def smoother(objective, shot):
        return -objective.layer.deconvolver.schedule.noise_weight.sum().expand(len(shot.blurred))

    monkeypatch.setattr(Objective, "_losses", smoother)
    status, _, errors = run(f"{TRAIN} -o w --part deconvolver --learning-rate 1")
    assert status == 0
    assert "learned nothing" in errors[-1]
    assert not load_weights(tmp_path / "w").deconvolver.schedule.noise_weight.any()


def test_the_training_loss_leaves_the_fall_back_out_and_in_its_place():
    blurred, sharp, kernel = shaken(40, 7)
    shot, losses = Shot(blurred, sharp, kernel, torch.zeros(1, 1, 1, 1)), []
    layer, seen = PMPDeblur(7, "fast", True), []
    layer.deconvolver.register_forward_hook(lambda *_: seen.append(layer.fall_back))
    for each in (layer, PMPDeblur(7, "fast", True, fall_back=False)):
        losses.append(Objective(each, "deconvolver", paired=True)(shot).item())
    assert seen == [layer.fall_back] != [None]
    error = image_loss(each(blurred).clamp_max(1), sharp, 2).item()
    assert losses == pytest.approx([math.log(error + 2e-5)] * 2, abs=1e-3)


def test_the_kernel_network_is_trained_alone(run, tmp_path):
    assert run(f"{TRAIN} -o w --part kernel_network")[0] == 0
    start = PMPDeblur(7, "fast", pretrained=False, fall_back=False).state_dict()
    trained = load_weights(tmp_path / "w").state_dict()
    moved = [name for name in start if not torch.equal(start[name], trained[name])]
    assert moved
    assert all(name.startswith("estimator.kernel_step.network.") for name in moved)


def test_two_processes_match_one_with_the_doubled_batch(run, torchrun, tmp_path):
    assert run(f"{TRAIN} -o one --batch-size 2 --device cpu")[0] == 0
    result = torchrun(f"{TRAIN} -o two --batch-size 1")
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
        ("train photos -o w --weights w --untrained", "only one"),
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
    sets, data = [], _loop._data
    monkeypatch.setattr(_loop, "_data", lambda *given: sets.append(given[0]) or data(*given))
    interrupted(line := f"{TRAIN} -o w --part deconvolver")
    (cut := tmp_path / "photos/a.png").write_bytes(cut.read_bytes()[:999])
    status, _, errors = run(line)
    assert (status, len(errors)) == (1, 1)
    assert "a.png: cut off" in errors[0]
    cut.unlink()
    status, _, errors = run(line)
    assert (status, errors[0]) == (0, "resuming after step 2")
    assert sets[-1] == sets[1]  # the validation photos


def test_a_resumed_run_writes_its_weights_again_if_they_are_gone(run, interrupted, tmp_path):
    line = f"{TRAIN} -o w --part deconvolver --learning-rate 0"
    interrupted(line)
    (tmp_path / "w").unlink()
    assert run(line)[0] == 0
    assert load_weights(tmp_path / "w").preset == "fast"


def test_a_blank_pair_leaves_the_score_finite(run, tmp_path):
    for name in ("blurred/a", "blurred/b", "sharp/a", "sharp/b"):
        save(torch.zeros(1, 3, 40, 40), tmp_path / f"pairs/{name}.png")
    assert "PSNR 90.00 dB" in run(f"{TRAIN.replace('photos', 'pairs')} -o w --steps 1")[1]


def other_weights(path, value=0.01):
    layer = PMPDeblur(7, "fast", pretrained=False, fall_back=False)
    for gain in gains(layer).values():
        gain.fill_(value)
    save_weights(layer, path)
    return path.read_bytes()


def from_weights(name):
    return TRAIN.replace("--preset fast --untrained", f"--weights {name} --part deconvolver")


def test_old_weights_stay_until_the_run_has_better_ones(run, interrupted, tmp_path):
    old = other_weights(tmp_path / "w")
    assert run(f"{from_weights('w')} -o whole")[0] == 0
    line = f"{from_weights('w')} -o w --overwrite"
    interrupted(line)
    assert (tmp_path / "w").read_bytes() == old
    status, _, errors = run(line)
    assert (status, errors[0]) == (0, "resuming after step 2")
    assert "learned nothing" not in errors[-1]
    assert old != (tmp_path / "w").read_bytes() == (tmp_path / "whole").read_bytes()


def test_a_run_that_learns_nothing_says_so_and_leaves_the_old_weights(run, tmp_path):
    old = other_weights(tmp_path / "w")
    status, out, errors = run(f"{TRAIN} -o w --overwrite --part deconvolver --learning-rate 0")
    assert status == 0
    assert "learned nothing" in errors[-1]
    assert "left as it was" in out
    assert (tmp_path / "w").read_bytes() == old


def test_a_run_does_not_resume_from_other_weights(run, interrupted, tmp_path):
    other_weights(tmp_path / "start")
    interrupted(f"{from_weights('start')} -o w")
    other_weights(tmp_path / "start", 0.02)
    assert "another starting point" in run(f"{from_weights('start')} -o w")[2][0]

    interrupted(f"{TRAIN} --part deconvolver -o v")
    line = f"{TRAIN.replace('--untrained', '')} --part deconvolver -o v"
    assert "another starting point" in run(line)[2][0]


def test_a_run_of_format_3_keeps_the_best_weights_that_it_wrote(run, interrupted, tmp_path):
    line = f"{TRAIN} -o w --part deconvolver --learning-rate 5"
    interrupted(line)
    state = torch.load(tmp_path / "w.resume")
    del state["best_layer"], state["owns_output"], state["identity"]["starting_point"]
    torch.save(state | {"version": 3, "best": [0.0, 0.0]}, tmp_path / "w.resume")
    best = other_weights(tmp_path / "w")
    assert run(line)[2][0] == "resuming after step 2"
    assert (tmp_path / "w").read_bytes() == best


def test_trained_weights_leave_sharp_photos_alone(tmp_path):
    layer, sharp = PMPDeblur(11, "fast", learnable=True), photo(96, "chelsea")
    assert torch.equal(layer(sharp), sharp)
    recipe = _loop.Recipe(steps=4, crop_size=48, learning_rate=1e-2, validation_size=1)
    photos = sorted((tmp_path / "photos").iterdir())
    list(_loop.train(layer, photos, tmp_path / "w", recipe, torch.device("cpu")))
    assert torch.equal(layer(sharp), sharp)
    assert not torch.equal(layer(blurred := shaken(96, 11)[0]), blurred)


def test_a_batch_that_cannot_fit_is_refused_before_any_is_made(run, tmp_path):
    status, _, errors = run(f"{TRAIN} -o w --batch-size 1000000000")
    assert (status, len(errors)) == (1, 1)
    assert "lower --batch-size" in errors[0]
    assert not list(tmp_path.glob("w*"))
    assert run(f"{TRAIN} -o w --batch-size 3 --steps 1 --part deconvolver")[0] == 0


@pytest.mark.parametrize("name", ["blurred", "day/Blurred", "blur"])
def test_blurred_photos_are_not_taken_for_sharp_ones(run, tmp_path, name):
    shutil.copytree(tmp_path / "photos", tmp_path / "pairs" / name)
    status, _, errors = run(f"{TRAIN.replace('photos', 'pairs')} -o w")
    assert (status, len(errors)) == (1, 1)
    assert "not taken for a sharp photo" in errors[0]


@pytest.mark.parametrize("small", "abc")
def test_a_pair_that_is_smaller_than_the_crops_is_named_at_once(run, tmp_path, small):
    for name in "abc":
        for side in ("blurred", "sharp"):
            save(photo(30 if name == small else 40), tmp_path / f"pairs/{side}/{name}.png")
    status, _, errors = run(f"{TRAIN.replace('photos', 'pairs')} -o w")
    assert (status, len(errors)) == (1, 1)
    assert f"{small}.png: is smaller" in errors[0]
