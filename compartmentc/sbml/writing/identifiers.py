"""SBML ids, which are ASCII, for a model's elements."""

import re
import unicodedata

from compartmentc.model.spec import Spec


class Identifiers:
    def __init__(self, spec: Spec) -> None:
        self._taken: set[str] = set()
        # For each quantity, its elements' ids, flat.
        self.of: dict[str, list[str]] = {}
        # Names that can stay as they are go first: I_child is not displaced by I[child].
        for each in sorted(
            spec.quantities.values(), key=lambda x: _legal(x.name) != x.name or bool(x.dimensions)
        ):
            self.of[each.name] = list(
                map(self.fresh, spec.element_names(each.name, each.dimensions))
            )

    def fresh(self, wish: str) -> str:
        identifier = stem = _legal(wish)
        count = 1
        while identifier in self._taken:
            count += 1
            identifier = f"{stem}_{count}"
        self._taken.add(identifier)
        return identifier


def _legal(text: str) -> str:
    spelled = "".join(map(_spelled, unicodedata.normalize("NFKD", text).removesuffix("]")))
    return spelled if re.match("[A-Za-z_]", spelled) else f"_{spelled}"


def _spelled(character: str) -> str:
    """Letters of other alphabets go by their names: beta for β, and ZHE for Ж."""
    if character.isascii():
        return character if character.isalnum() else "_"
    if unicodedata.combining(character):
        return ""
    if not character.isalpha():
        return "_"
    word = re.sub(r"\W", "", unicodedata.name(character, "x").split()[-1]).replace(
        "LAMDA", "LAMBDA"
    )
    return word.capitalize() if character.isupper() else word.lower()
