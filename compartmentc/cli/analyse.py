from typing import TYPE_CHECKING, Annotated

from typer import Option

from compartmentc.cli import options
from compartmentc.cli.output import Destination, NumbersAndPlot
from compartmentc.diagnostics import refuse

if TYPE_CHECKING:
    from compartmentc.thresholds.result import GroupThresholds, Threshold, ThresholdRegion


def r0(
    model: options.Model,
    matrix: Annotated[bool, Option("--matrix", help="Add the next-generation matrix.")] = False,
    elasticities: Annotated[
        bool, Option("--elasticities", help="Add the elasticity of R0 to each parameter.")
    ] = False,
    over_time: Annotated[
        bool, Option("--over-time", help="Give R(t) along a run instead.")
    ] = False,
    until: options.Until = None,
    times: options.Times = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    plot: Annotated[
        str | None,
        Option(
            metavar="FILE", help="Draw R(t), or the elasticities if asked for: .png, .svg, .pdf."
        ),
    ] = None,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Derive R0, and say what it rests on."""
    from compartmentc.results.base import output_table

    destination = Destination(output, force, json, plot)
    over_time = over_time or until is not None or bool(times)
    if (over_time or destination.wants_table) and over_time + matrix + elasticities != 1:
        message = "a table holds one of --over-time, --matrix and --elasticities"
        raise refuse("E713", message, hint="Ask for one of them at a time.")

    params = options.params_of(settings)
    if over_time:
        course = model.rt(params, scenario=scenario, until=until, times=options.times_of(times))
        destination.table(output_table(course), course.warnings)
        destination.plot(course.plot)
        return

    result = model.r0(params, scenario=scenario)
    if destination.wants_json:
        destination.json(result.to_dict(matrix=matrix, elasticities=elasticities))
    elif destination.wants_table:
        destination.table(
            output_table(result, "matrix" if matrix else "elasticities"), result.warnings
        )
    else:
        destination.text(
            result.summary(
                matrix=matrix, elasticities=elasticities, warnings=not destination.is_terminal
            )
        )
    destination.plot(
        result.plot if elasticities else lambda: model.rt(params, scenario=scenario).plot()
    )


def equilibria(
    model: options.Model,
    *,
    at: Annotated[
        str | None,
        Option(metavar="T", help="Hold the rates as at this time or date, not the start."),
    ] = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    destination: NumbersAndPlot,
) -> None:
    """Find the disease-free and endemic equilibria, and their stability."""

    result = model.equilibria(options.params_of(settings), scenario=scenario, at=at)
    destination.result(result)


def threshold(
    model: options.Model,
    *,
    free: Annotated[
        list[str] | None,
        Option(metavar="NAME[=LOW:HIGH]", help="The parameter to vary. Two give a region."),
    ] = None,
    measure: Annotated[str, Option(metavar="NAME", help="What has to reach the target.")] = "R0",
    target: Annotated[
        str | None, Option(metavar="VALUE", help="The value to reach. For R0 it is 1.")
    ] = None,
    per_group: Annotated[
        bool, Option("--per-group", help="Give the condition that each group can meet by itself.")
    ] = False,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    until: options.Until = None,
    max_step: options.MaxStep = None,
    destination: NumbersAndPlot,
) -> None:
    """Find the value of a parameter at which R0, or a measure, reaches a target."""

    if per_group and (measure != "R0" or until is not None or max_step is not None):
        hint = "Leave out --measure, --until and --max-step."
        raise refuse("E820", "--per-group is about R0, and makes no run", hint=hint)

    params, ranges = options.params_of(settings), options.ranges("--free", free)
    result: GroupThresholds | Threshold | ThresholdRegion
    if per_group:
        result = model.group_thresholds(
            params, free=ranges or None, target=target, scenario=scenario
        )
    else:
        result = (model.threshold_region if len(ranges) > 1 else model.threshold)(
            params,
            free=ranges,
            measure=measure,
            target=target,
            scenario=scenario,
            until=until,
            max_step=max_step,
        )
    destination.result(result)


def outbreak(
    model: options.Model,
    *,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    destination: NumbersAndPlot,
) -> None:
    """Give an SIR model's peak and final size in closed form."""

    result = model.outbreak(options.params_of(settings), scenario=scenario)
    destination.result(result)
