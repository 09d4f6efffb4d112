from pathlib import Path

import pytest


@pytest.fixture
def vectors():
    return Path(__file__).parents[2] / "tests" / "vectors"


@pytest.fixture
def write(tmp_path):
    def write(text, name="pool"):
        (tmp_path / "next").write_text(text)
        return (tmp_path / "next").rename(tmp_path / name)

    return write
