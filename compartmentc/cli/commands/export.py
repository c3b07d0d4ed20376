from compartmentc.cli import options
from compartmentc.cli.destination import Destination


def export(
    model: options.Model,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    output: options.Output = None,
    force: options.Force = False,
) -> None:
    """Write the model as SBML Level 3, for other tools."""
    destination = Destination(output, force)
    destination.text(model.sbml(options.params_of(settings), scenario=scenario))
