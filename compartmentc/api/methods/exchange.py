"""Hand a model to other tools."""

from compartmentc.api.methods.base import ModelBase, Params
from compartmentc.api.remarks import announce


class ExchangeMethods(ModelBase):
    def sbml(self, params: Params | None = None, *, scenario: str | None = None) -> str:
        """The model as SBML Level 3, with its strata written out. It needs the `sbml` extra."""
        from compartmentc.api.own_values import with_given
        from compartmentc.sbml.writing import sbml_text
        from compartmentc.sbml.writing.extent import omissions

        spec = with_given(self._under(scenario), params)
        text = sbml_text(spec)
        announce(omissions(spec))
        return text
