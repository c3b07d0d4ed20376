"""The models that come with the package."""

from pathlib import Path

from compartmentc.api.arguments import PathLike, path_of
from compartmentc.files import check_destination, write_file
from compartmentc.language import bundled


def bundled_models() -> dict[str, str]:
    """The title of each bundled model, by the name that `load` takes."""
    return bundled.titles()


def copy_bundled(name: str, path: PathLike, *, force: bool = False) -> list[Path]:
    """Save a bundled model to edit, with its tables beside it. `path` is a file or a folder."""
    text = bundled.text(name)
    path = path_of("the path", path)
    if path.is_dir():
        path /= f"{name}.cm"
    contents = {path: text.encode()}
    contents |= {path.parent / table.name: table.read_bytes() for table in bundled.data_files(name)}

    changed = [file for file, data in contents.items() if not _holds(file, data)]
    for file in changed:
        check_destination(file, force)
    for file in changed:
        write_file(file, [contents[file]], force)
    return list(contents)


def _holds(file: Path, data: bytes) -> bool:
    try:
        return file.is_file() and file.stat().st_size == len(data) and file.read_bytes() == data
    except OSError:
        return False
