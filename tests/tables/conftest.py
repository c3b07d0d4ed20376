import pytest

from compartmentc.diagnostics import InputError
from compartmentc.tables import ReadOptions, read_table


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file, and read it as a table."""

    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, ReadOptions(**options))

    return read


@pytest.fixture
def refusal():
    """Make a call that must be refused, and give the diagnostic."""

    def refusal(call, *arguments, **options):
        with pytest.raises(InputError) as caught:
            call(*arguments, **options)
        return caught.value.diagnostics[0]

    return refusal
