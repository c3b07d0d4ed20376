from typing import TYPE_CHECKING, Annotated

from typer import Option

from compartmentc.cli import options
from compartmentc.cli.destination import NumbersAndPlot
from compartmentc.diagnostics import refuse

if TYPE_CHECKING:
    from compartmentc.api.thresholds import GroupThresholds, Threshold, ThresholdRegion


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
    from compartmentc.api.thresholds import threshold_sheet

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
    destination.result(result, threshold_sheet)
