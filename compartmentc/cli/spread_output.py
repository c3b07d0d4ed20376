"""How a summary of many runs is printed."""

from typing import TYPE_CHECKING

from compartmentc.cli.destination import Destination

if TYPE_CHECKING:
    from compartmentc.api.spread import Spread


def send_spread(destination: Destination, spread: "Spread", bands: bool) -> None:
    """The measures, unless the bands are asked for or are all that there is."""
    from compartmentc.api.spread import bands_sheet, measures_sheet

    if destination.wants_json:
        destination.json(spread.to_dict())
    elif bands or not spread.measures:
        destination.table(bands_sheet(spread))
    elif destination.is_terminal or destination.suffix == ".txt":
        destination.text(spread.summary(warnings=not destination.is_terminal))
    else:
        destination.table(measures_sheet(spread))
    destination.plot(spread.plot)
