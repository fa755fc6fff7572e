import pytest

from torchpmp.io import read_photo


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "file").write_bytes(data)
        return read_photo(tmp_path / "file")

    return read
