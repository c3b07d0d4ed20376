"""A model, and everything that can be asked of it. Each method imports only what it needs."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from compartmentc import language
from compartmentc.api.arguments import Names, PathLike, name_list, path_of, wrong_type
from compartmentc.api.remarks import announce
from compartmentc.api.results import Ensemble, Run, report_failures
from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.engine.overrides import Slots
from compartmentc.model.scenarios import with_scenario
from compartmentc.model.spec import Spec

if TYPE_CHECKING:
    import pandas

    from compartmentc.analysis.reproduction import R0Result
    from compartmentc.api.fitting import Fit
    from compartmentc.api.running import Runner

Params = Mapping[str, Any]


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


class Model:
    """A checked model, from `load` or `parse`. It never changes: values are given call by call.

    `params` replaces parameters and initial values by name, as in {"beta": 0.4, "I[adult]": 5},
    and wins over `scenario`, the name of one of the model's scenarios.
    """

    _spec: Spec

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
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings and notes about the model's text."""
        return self._spec.diagnostics

    def simulate(
        self,
        params: Params | None = None,
        *,
        scenario: str | None = None,
        until: Any = None,
        times: Any = None,
        sensitivities: Names | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_step: float | None = None,
    ) -> Run:
        """Solve the equations once: over the model's own times, up to `until`, or at `times`.

        `sensitivities` names the parameters to differentiate by, which adds `run["dI/dbeta"]`.
        """
        job = self._runner(scenario).job(params, until, times, rtol, atol, max_step)
        batch, trajectories = job.solve(sensitivities)
        batch.check()
        return Run(job, trajectories)

    def ensemble(
        self,
        draws: "pandas.DataFrame | Mapping[str, Any]",
        params: Params | None = None,
        *,
        scenario: str | None = None,
        until: Any = None,
        times: Any = None,
        sensitivities: Names | None = None,
        columns: Names | None = None,
        threads: int | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_step: float | None = None,
    ) -> Ensemble:
        """Solve once for each row of `draws`, whose columns are named like the keys of `params`.

        `columns` names the states and outputs to keep, and `threads` limits the cores used. A run
        that fails is reported in a warning, and leaves the others whole.
        """
        job = self._runner(scenario).job(params, until, times, rtol, atol, max_step)
        job.repeat(draws, threads)
        batch, trajectories = job.solve(sensitivities, columns)
        report_failures(batch)
        return Ensemble(job, trajectories, batch.failures)

    def r0(self, params: Params | None = None, *, scenario: str | None = None) -> "R0Result":
        """The basic reproduction number: `.value`, `.formula` and what they rest on."""
        from compartmentc.analysis.reproduction import reproduction_number

        spec = self._under(scenario)
        result = reproduction_number(spec, Slots(spec).given(params))
        announce(result.notes)
        return result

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

    def fit(
        self,
        data: "PathLike | pandas.DataFrame",
        params: Params | None = None,
        *,
        scenario: str | None = None,
        free: Names | None = None,
        columns: Mapping[str, str] | None = None,
        time_column: str | None = None,
        where: Mapping[str, Any] | None = None,
        **reading: str | None,
    ) -> "Fit":
        """Estimate parameters by maximum likelihood from a file or a DataFrame.

        `free` replaces the model's `fit` line, `columns` maps observed names to the data's headers
        and `where` keeps matching rows. The options of `read_data` say how to read a file.
        """
        from compartmentc.api.fitting import fit_model

        return fit_model(
            self._under(scenario),
            data,
            reading,
            params=params,
            free=None if free is None else name_list("free", free),
            columns=columns,
            time_column=time_column,
            where=where,
        )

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

            spec = self._under(scenario)
            self._runners[scenario] = Runner(spec)
        return self._runners[scenario]
