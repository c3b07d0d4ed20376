"""Diagrams and reports."""

from typing import TYPE_CHECKING

from compartmentc.api.arguments import Names
from compartmentc.api.methods.base import ModelBase

if TYPE_CHECKING:
    from compartmentc.api.diagram import Diagram


class SharingMethods(ModelBase):
    def diagram(
        self, *, expand: Names | bool | None = None, labels: str | None = None, title: bool = True
    ) -> "Diagram":
        """The flow chart, with `.save(file)`, `.svg()`, `.tikz()`, `.dot()` and `.mermaid()`.

        `expand` names the dimensions whose strata each get a box; True is all and False none.
        `labels` is "rates", "per-head", "names" or "none". Left out, both suit the model.
        """
        from compartmentc.api.diagram import diagram_of

        return diagram_of(self._spec, expand, labels, title)
