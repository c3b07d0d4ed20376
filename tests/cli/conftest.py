import pytest


@pytest.fixture(autouse=True)
def save(tmp_path, monkeypatch):
    """Work in an empty folder. Calling this saves a file there, and gives its name."""
    monkeypatch.chdir(tmp_path)

    def save(text, name="model.cm"):
        (tmp_path / name).write_text(text, "utf-8")
        return name

    return save
