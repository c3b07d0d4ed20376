from typing import Annotated

from typer import Option, Typer

from compartmentc import surveillance
from compartmentc.cli.data_options import (
    CountColumn,
    DataFile,
    Reading,
)
from compartmentc.cli.destination import Statistics
from compartmentc.cli.groups import with_groups

calculate = Typer(
    help="Turn survey figures into a model's parameters.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

Prevalence = Annotated[str, Option(metavar="SHARE", help="The share infected: 0.05 or 5%.")]
RateColumn = Annotated[str | None, Option(metavar="NAME", help="The column of partner rates.")]


@calculate.command("carriers")
@with_groups
def carriers(
    *,
    prevalence: Prevalence,
    duration: Annotated[float, Option(metavar="DAYS", help="How long carriage lasts.")],
    population: Annotated[float, Option(metavar="N", help="The number of people.")] = 100_000,
    cases: Annotated[float | None, Option(metavar="N", help="Cases a year among them.")] = None,
    destination: Statistics,
) -> None:
    """Carriers a year, from prevalence and duration."""
    destination.statistics(
        surveillance.yearly_carriers(prevalence, duration, population, cases=cases)
    )


@calculate.command("partnership-risk")
@with_groups
def partnership_risk(
    *,
    risk: Annotated[str, Option(metavar="SHARE", help="The risk per act: 0.001 or 0.1%.")],
    acts: Annotated[float, Option(metavar="N", help="Acts in a partnership.")],
    protection: Annotated[
        str | None, Option(metavar="SHARE", help="The share of the risk that a condom removes.")
    ] = None,
    partners: Annotated[
        float | None, Option(metavar="RATE", help="New partners per unit time, for R0.")
    ] = None,
    duration: Annotated[
        float | None, Option(metavar="TIME", help="The time infectious, in that unit.")
    ] = None,
    destination: Statistics,
) -> None:
    """The risk per partnership, from the risk per act."""
    result = surveillance.partnership_risk(
        risk, acts, protection=protection, partners=partners, duration=duration
    )
    destination.statistics(result)


@calculate.command("partner-rate")
@with_groups
def partner_rate(
    data: DataFile,
    *,
    column: RateColumn = None,
    count_column: CountColumn = None,
    reading: Reading,
    destination: Statistics,
) -> None:
    """The effective rate of partner change, from a survey."""
    destination.statistics(
        surveillance.effective_partner_rate(
            data, column=column, count_column=count_column, **reading
        )
    )


@calculate.command("weighted-r0")
@with_groups
def weighted_r0(
    data: DataFile,
    *,
    risk: Annotated[str, Option(metavar="SHARE", help="The risk per partnership.")],
    duration: Annotated[
        float, Option(metavar="TIME", help="The time infectious, in the survey's unit of time.")
    ],
    reduction: Annotated[
        str | None,
        Option(metavar="SHARE", help="A programme cuts the risk or the duration by this share."),
    ] = None,
    target_from: Annotated[
        float | None, Option(metavar="RATE", help="It reaches those with at least this rate.")
    ] = None,
    target_to: Annotated[
        float | None, Option(metavar="RATE", help="It reaches those with at most this rate.")
    ] = None,
    cost: Annotated[float | None, Option(metavar="AMOUNT", help="Its cost a head.")] = None,
    column: RateColumn = None,
    count_column: CountColumn = None,
    reading: Reading,
    destination: Statistics,
) -> None:
    """R0 weighted by contacts, and a targeted programme's effect."""
    result = surveillance.weighted_r0(
        data,
        risk,
        duration,
        target_from=target_from,
        target_to=target_to,
        reduction=reduction,
        cost=cost,
        column=column,
        count_column=count_column,
        **reading,
    )
    destination.statistics(result)


@calculate.command("variation")
@with_groups
def variation(
    *,
    prevalence: Prevalence,
    transmission: Annotated[
        float, Option(metavar="RATE", help="The risk per contact times the contacts in one step.")
    ],
    population: Annotated[float | None, Option(metavar="N", help="The number of people.")] = None,
    target: Annotated[
        str, Option(metavar="SHARE", help="The most variation that may be ignored.")
    ] = "3%",
    destination: Statistics,
) -> None:
    """Whether chance matters enough for a stochastic model."""
    destination.statistics(
        surveillance.chance_variation(prevalence, transmission, population, target=target)
    )
