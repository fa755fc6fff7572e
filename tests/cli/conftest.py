import subprocess
import sys

import pytest

from torchpmp.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, device):
    """Run a command line in a scratch folder: (status, output, error lines)."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        command, *arguments = line.split()
        try:
            status = main([command, "--device", str(device), *arguments])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, out, err.splitlines()

    return run


@pytest.fixture
def torchrun(tmp_path):
    """Run a command line in two CPU processes."""

    def torchrun(line):
        launcher = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
        command = [sys.executable, *f"{launcher} -m torchpmp {line} --device cpu".split()]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    return torchrun
