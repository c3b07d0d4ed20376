"""Diagrams and reports."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import Names, PathLike, path_of
from compartmentc.api.methods.base import ModelBase, Params

if TYPE_CHECKING:
    import pandas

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

    def report(
        self,
        file: PathLike,
        params: Params | None = None,
        *,
        scenario: str | None = None,
        until: Any = None,
        data: "PathLike | pandas.DataFrame | None" = None,
        force: bool = False,
        **fitting: Any,
    ) -> list[Path]:
        """Write the model and its results as one web page, .html, or a paper's supplement, .tex.

        With `data` the model is fitted, and every section uses the estimates. `fitting` takes
        `profile=True`, and the options of `fit` that read data and match them to the model.
        Returns the paths written: `file`, then a supplement's figures.
        """
        from compartmentc.api.model import Model
        from compartmentc.api.reporting.writing import write_report

        path, model = path_of("the file", file), Model(self._spec)
        return write_report(model, path, params, scenario, until, data, fitting, force)
