import pytest

from fodsl.language.data.load import load
from tests.language.data.statements import statement


@pytest.fixture
def read(tmp_path):
    """Load one statement, by default `data t, y`, from a file with this content."""

    def read(content, *wanted, name="d.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load([statement(*(wanted or ("t", "y")), path=name)], tmp_path, **options)

    return read
