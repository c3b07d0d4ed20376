"""Reproduction numbers."""

from typing import TYPE_CHECKING

from compartmentc.api.methods.base import ModelBase, Params
from compartmentc.api.remarks import announce
from compartmentc.engine.overrides import Slots

if TYPE_CHECKING:
    from compartmentc.analysis.reproduction import R0Result


class ReproductionMethods(ModelBase):
    def r0(self, params: Params | None = None, *, scenario: str | None = None) -> "R0Result":
        """The basic reproduction number: `.value`, `.formula` and what they rest on."""
        from compartmentc.analysis.reproduction import reproduction_number

        spec = self._under(scenario)
        result = reproduction_number(spec, Slots(spec).given(params))
        announce(result.notes)
        return result
