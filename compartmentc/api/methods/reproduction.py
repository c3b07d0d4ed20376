"""Reproduction numbers."""

from typing import TYPE_CHECKING, Any

from compartmentc.api.methods.base import ModelBase, Params
from compartmentc.engine.overrides import Slots

if TYPE_CHECKING:
    from compartmentc.api.reproduction import EffectiveReproduction, Reproduction


class ReproductionMethods(ModelBase):
    def r0(self, params: Params | None = None, *, scenario: str | None = None) -> "Reproduction":
        """The basic reproduction number: `.value`, `.formula` and what they rest on.

        It also has `.growth_rate`, `.doubling_time`, `.herd_immunity`, `.matrix` and
        `.elasticities`.
        """
        from compartmentc.api.reproduction import reproduction_of

        spec = self._under(scenario)
        return reproduction_of(spec, Slots(spec).given(params))

    def rt(
        self,
        params: Params | None = None,
        *,
        scenario: str | None = None,
        until: Any = None,
        times: Any = None,
    ) -> "EffectiveReproduction":
        """The effective reproduction number along the run that `simulate` gives."""
        from compartmentc.api.reproduction import course_of

        return course_of(self._runner(scenario).job(params, until, times))
