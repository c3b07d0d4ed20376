import compartmentc as cc
from compartmentc.cli.options import ModelName
from compartmentc.cli.streams import show


def check(model: ModelName) -> None:
    """Report a model's errors and warnings."""
    checked = cc.load(model)
    warnings = [each for each in checked.diagnostics if each.severity == "warning"]
    counts = {"warning": warnings, "state": checked.states, "parameter": checked.parameters}
    phrases = (
        f"{len(some)} {noun}{'' if len(some) == 1 else 's'}" for noun, some in counts.items()
    )
    show([f"{model}: no errors, {next(phrases)}; {', '.join(phrases)}\n"])
