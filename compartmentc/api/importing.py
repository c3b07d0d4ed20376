"""Models from other tools."""

from compartmentc.api.arguments import PathLike, path_of
from compartmentc.api.model import Model
from compartmentc.api.remarks import announce
from compartmentc.files import check_destination, write_file
from compartmentc.sbml.reading import read_sbml


def import_sbml(file: PathLike, output: PathLike | None = None, *, force: bool = False) -> Model:
    """Translate a model in SBML Level 2 or 3. Its `.text` is saved as `output`, if that is given.

    What the model language cannot express is refused by name.
    """
    source = path_of("the SBML file", file)
    path = None if output is None else path_of("output", output)
    if path:
        check_destination(path, force)

    spec, remarks = read_sbml(source)
    announce(remarks)
    if path:
        write_file(path, [spec.text], force)
    return Model(spec)
