"""A model, and what is read straight off it. Its other methods are in `methods/`."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from compartmentc import language
from compartmentc.api.arguments import PathLike, path_of, wrong_type
from compartmentc.api.methods.exchange import ExchangeMethods
from compartmentc.api.methods.policy import PolicyMethods
from compartmentc.api.methods.reproduction import ReproductionMethods
from compartmentc.api.methods.sampling import SamplingMethods
from compartmentc.api.methods.sharing import SharingMethods
from compartmentc.api.methods.simulation import SimulationMethods
from compartmentc.api.methods.stability import StabilityMethods
from compartmentc.api.methods.uncertainty import UncertaintyMethods
from compartmentc.api.remarks import announce
from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.model.spec import Spec

if TYPE_CHECKING:
    from compartmentc.api.fitting import Fit


def load(model: PathLike) -> "Model":
    """Read a model file, or the bundled model of this name if there is no such file."""
    path_of("the model", model)
    return _checked(language.load(model))


def parse(text: str, *, name: str = "model", folder: PathLike | None = None) -> "Model":
    """Read a model from text. Its tables are looked for in `folder`, or else the current one."""
    for argument, value in (("the model", text), ("name", name)):
        if not isinstance(value, str):
            raise wrong_type(argument, value, "text")
    return _checked(language.parse(text, name=name, folder=folder and path_of("folder", folder)))


def _checked(spec: Spec) -> "Model":
    announce(spec.diagnostics)
    return Model(spec)


class Model(
    SimulationMethods,
    ReproductionMethods,
    SamplingMethods,
    StabilityMethods,
    PolicyMethods,
    UncertaintyMethods,
    SharingMethods,
    ExchangeMethods,
):
    """A checked model, from `load` or `parse`. It never changes: values are given call by call.

    `params` replaces parameters and initial values by name, as in {"beta": 0.4, "I[adult]": 5},
    and wins over `scenario`, the name of one of the model's scenarios.
    """

    def __init__(self, spec: Spec) -> None:
        if not isinstance(spec, Spec):
            raise wrong_type("a Model", spec, "made by load or parse")
        object.__setattr__(self, "_spec", spec)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Model cannot be changed; pass params={...} to the call instead")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self._spec,)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {listing(self.states)}; {listing(self.parameters)}>"

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        from compartmentc.report.notebook_equations import equations_bundle

        return equations_bundle(self._spec)

    @property
    def name(self) -> str:
        return self._spec.name

    @property
    def title(self) -> str:
        return self._spec.title

    @property
    def text(self) -> str:
        """The model as it was written."""
        return self._spec.text

    @property
    def states(self) -> tuple[str, ...]:
        """The compartments and variables, with strata written out as in `I[child]`."""
        return tuple(self._spec.state_names)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(parameter.name for parameter in self._spec.parameters)

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(scenario.name for scenario in self._spec.scenarios)

    @property
    def measures(self) -> tuple[str, ...]:
        return tuple(measure.name for measure in self._spec.measures)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings and notes about the model's text."""
        return self._spec.diagnostics

    def with_params(self, source: "PathLike | Fit | Mapping[str, Any]") -> "Model":
        """This model with the values of a fit, a saved fit or a dictionary in place of its own.

        Scenarios and `params` win over them, and `baseline(...)` uses them.
        """
        from compartmentc.api.own_values import with_own_values

        return Model(with_own_values(self._spec, source))

    def equations(self, *, jacobian: bool = False, sensitivities: bool = False) -> str:
        """The differential equations as plain text."""
        from compartmentc.codegen.equations import equations_text

        return equations_text(self._spec, jacobian=jacobian, sensitivities=sensitivities)

    def latex(
        self, *, document: bool = False, jacobian: bool = False, sensitivities: bool = False
    ) -> str:
        """The equations as LaTeX: a fragment for a paper, or a whole `document`."""
        from compartmentc.codegen.equations import equations_latex

        return equations_latex(
            self._spec, document=document, jacobian=jacobian, sensitivities=sensitivities
        )

    def generate(self, folder: PathLike, *, force: bool = False) -> list[Path]:
        """Write a solver module and a fitting module that need only NumPy and SciPy.

        Modules from an earlier call are replaced, unless they have been edited since.
        """
        from compartmentc.api.modules import write_modules

        return write_modules(self._spec, path_of("the folder", folder), force)
