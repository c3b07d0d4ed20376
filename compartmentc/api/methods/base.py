"""What the methods of a Model have in common."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import wrong_type
from compartmentc.model.scenarios import with_scenario
from compartmentc.model.spec import Spec

if TYPE_CHECKING:
    from compartmentc.api.running import Runner

Params = Mapping[str, Any]


class ModelBase:
    _spec: Spec

    def _under(self, scenario: str | None) -> Spec:
        if not isinstance(scenario, str | None):
            raise wrong_type("scenario", scenario, "the name of a scenario")
        return with_scenario(self._spec, scenario)

    @cached_property
    def _runners(self) -> "dict[str | None, Runner]":
        return {}

    def _runner(self, scenario: str | None) -> "Runner":
        if not isinstance(scenario, str | None) or scenario not in self._runners:
            from compartmentc.api.running import Runner

            self._under(scenario)
            self._runners[scenario] = Runner(self._spec, scenario)
        return self._runners[scenario]
