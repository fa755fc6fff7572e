"""The shape of the package, and the examples in its manual."""

import ast
import re
import shlex
import subprocess
import sys
from dataclasses import fields
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torchpmp
from tests.scenes import photo, save

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
# A room may import from itself and from the floors below it.
FLOORS = [
    {"_settings", "_checks", "_atomic", "_weights"},
    {"_stated"},
    {"functional"},
    {"networks"},
    {"steps"},
    {"solvers"},
    {"photo"},
    {"photo.scoring"},
    {"photo.search", "photo.restoration", "photo.fall_back"},
    {"photo.burst"},
    {"presets"},
    {"_migrations"},
    {"nn"},
    {"api", "transforms"},
    {"io"},
    {"training", "evaluation"},
    {"training.shipped"},
    {"cli"},
    {"__init__", "__main__"},
]
FLOOR = {room: level for level, rooms in enumerate(FLOORS) for room in rooms}


def room_of(parts):
    return ".".join(parts[1:3]) if ".".join(parts[1:3]) in FLOOR else parts[1]


def sources():
    for path in (ROOT / "torchpmp").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        yield parts, ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def test_imports_point_one_way():
    for parts, nodes in sources():
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                name = resolve_name("." * node.level + node.module, ".".join(parts[:-1])).split(".")
                here, there = room_of(parts), room_of(name)
                assert there == here or FLOOR[there] < FLOOR[here], (parts, name)
                assert not (there == "io" != here and name[2:]), (parts, name)


def test_no_object_is_reached_through_its_private_names():
    for parts, nodes in sources():
        for node in nodes:
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                named_tuples = node.attr in ("_fields", "_replace", "_asdict", "_make")
                owner = ast.unparse(node.value)
                assert named_tuples or owner in (
                    "self",
                    "other",
                    "super()",
                    "os",
                    "torch.ops.aten",
                ), (
                    parts,
                    node.attr,
                )


def test_no_signature_is_inspected_and_no_global_hook_is_set():
    words = re.compile(r"import inspect|register_module_\w+_hook|register_optimizer_\w+_hook")
    assert not [p for p in (ROOT / "torchpmp").rglob("*.py") if words.search(p.read_text("utf-8"))]


def test_one_file_handles_complex_numbers():
    words = re.compile(r"torch\.fft|view_as_(real|complex)|torch\.complex|\.conj\(|\.imag\b|\dj\b")
    paths = (ROOT / "torchpmp").rglob("*.py")
    assert [p.name for p in paths if words.search(p.read_text("utf-8"))] == ["_fourier.py"]


def test_importing_loads_no_plotting_file_or_command_library():
    code = (
        "import sys, torch; old = set(sys.modules); import torchpmp; print(*set(sys.modules) - old)"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    loaded = {name.split(".")[0] for name in output.stdout.split()}
    assert loaded - set(sys.stdlib_module_names) == {"torchpmp"}


def test_the_weights_are_there_and_small():
    sizes = {path.stem: path.stat().st_size for path in (ROOT / "torchpmp/weights").iterdir()}
    assert sizes.keys() == {"default", "fast", "scorer"}
    assert sum(sizes.values()) < 3 * 10**6
    for name in ("default", "fast"):
        stored = torchpmp.load_weights(ROOT / f"torchpmp/weights/{name}.safetensors")
        assert stored.settings == torchpmp.PMPDeblur(preset=name).settings


def test_every_setting_is_documented():
    manual = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for field in fields(torchpmp.Settings):
        assert f"{field.name}:" in torchpmp.Settings.__doc__
        assert f"`{field.name}`" in manual


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", filter(examples, PAGES), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(photo(96), tmp_path / "photos/a.png")
    exec("\n".join(examples(page)), {"__name__": "example"})


def test_the_commands_in_the_manual_parse():
    from torchpmp.cli import build_parser

    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES).replace("\\\n", " ")
    blocks = "\n".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL))
    lines = re.findall(r"torchpmp ([a-z][^#>\n]*)", blocks)
    commands = {build_parser().parse_args(shlex.split(line)).command for line in lines}
    assert commands >= {"deblur", "demo", "evaluate", "rebuild", "study", "train"}
