from typing import Annotated

from typer import Argument, Option

from compartmentc.cli import options
from compartmentc.cli import options as work_options
from compartmentc.cli.options import DataFile, Grid, Matching, TimedReading, grid_of
from compartmentc.cli.output import Destination, Numbers, NumbersAndPlot
from compartmentc.diagnostics import refuse


def data(
    file: Annotated[str, Argument(metavar="FILE", help="A CSV, TSV, JSON or Excel file.")],
    *,
    reading: TimedReading,
    destination: Numbers,
) -> None:
    """Print a data file as it was understood."""
    from compartmentc.results.read_data import parse_data_file

    destination.table(parse_data_file(file, **reading))


def fit(
    model: options.Model,
    data: DataFile,
    *,
    matching: Matching,
    grid: Grid = None,
    profile: Annotated[
        bool, Option("--profile", help="Give profile-likelihood intervals, which are surer.")
    ] = False,
    profile_of: Annotated[
        list[str] | None, Option(metavar="A,B", help="Profile these estimates or measures only.")
    ] = None,
    starts: Annotated[int, Option(metavar="N", help="Climb from this many points.")] = 32,
    scheduler: work_options.Scheduler = None,
    plot_profiles: Annotated[
        str | None, Option(metavar="FILE", help="Also draw the profiles. Implies --profile.")
    ] = None,
    plot_residuals: Annotated[
        str | None, Option(metavar="FILE", help="Also draw the residuals.")
    ] = None,
    destination: NumbersAndPlot,
) -> None:
    """Estimate parameters from data by maximum likelihood."""
    from compartmentc.inference.fit import estimates_table

    for_profiles = Destination(None, destination.force, plot=plot_profiles)
    for_residuals = Destination(None, destination.force, plot=plot_residuals)
    pictures = [each.picture for each in (destination, for_profiles, for_residuals)]
    if len(paths := [each.resolve() for each in pictures if each]) > len(set(paths)):
        raise refuse("E507", "two pictures would go to one file", hint="Give each its own name.")

    result = model.fit(
        data,
        grid=grid_of(grid),
        profile=options.joined(profile_of) or profile or plot_profiles is not None,
        starts=starts,
        scheduler=scheduler,
        **matching,
    )
    destination.result(result, estimates_table)
    for_profiles.plot(result.plot_profiles)
    for_residuals.plot(result.plot_residuals)


def refit(
    model: options.Model,
    data: DataFile,
    *,
    factor: Annotated[
        list[str] | None,
        Option(
            metavar="[X=]LOW:HIGH",
            help="Multiply each value, or each of X, by a draw from this range. "
            "If left out, data are drawn from the fitted model.",
        ),
    ] = None,
    runs: Annotated[int, Option(metavar="N", help="How many data sets to fit.")] = 1000,
    grid: Grid = None,
    seed: work_options.Seed = None,
    by: Annotated[
        str | None,
        Option(metavar="MEASURE", help="Show the refits with the lowest and the highest of this."),
    ] = None,
    measures: options.Measures = None,
    each: Annotated[bool, Option("--each", help="Give a row for each refit.")] = False,
    bands: work_options.Bands = False,
    columns: options.Columns = None,
    quantiles: work_options.Quantiles = None,
    until: options.Until = None,
    times: options.Times = None,
    matching: Matching,
    threads: work_options.Threads = None,
    scheduler: work_options.Scheduler = None,
    destination: NumbersAndPlot,
) -> None:
    """Fit again to many altered data sets: a bootstrap, or an under-reporting envelope."""
    from compartmentc.inference.bootstrap_result import refits_table

    if each and bands:
        raise refuse("E505", "give either --each or --bands, not both")
    # Columns and times mean nothing to the table of measures, so they ask for the bands.
    bands = bands or bool(columns or times)
    needs_bands = destination.picture or (not each and (bands or destination.wants_json))
    factors = _factors(factor)
    refits = model.fit(data, grid=grid_of(grid), **matching).refit(
        runs,
        factor=factors,
        seed=seed,
        by=by,
        measures=options.joined(measures),
        columns=options.joined(columns) if needs_bands else [],
        quantiles=quantiles,
        until=until,
        times=options.times_of(times),
        threads=threads,
        scheduler=scheduler,
    )
    if each:
        destination.table(refits_table(refits), refits.warnings)
        destination.plot(refits.plot)
    else:
        destination.spread(refits, bands)


def _factors(entries: list[str] | None) -> str | dict[str, str] | None:
    if entries and len(entries) == 1 and "=" not in entries[0]:
        return entries[0]
    return options.pairs("--factor", entries, "cases=1:1.33")


def sample(
    model: options.Model,
    data: DataFile,
    *,
    matching: Matching,
    measures: options.Measures = None,
    each: Annotated[bool, Option("--each", help="Give every draw, not the summary.")] = False,
    draws: work_options.Draws = 4000,
    steps: work_options.Steps = None,
    seed: work_options.Seed = None,
    destination: NumbersAndPlot,
) -> None:
    """Sample the posterior of parameters, R0 and measures, from priors and data."""
    from compartmentc.inference.bayes.result import draws_table, summary_table

    posterior = model.sample(
        data, measures=options.joined(measures), draws=draws, steps=steps, seed=seed, **matching
    )
    if each:
        destination.table(draws_table(posterior), posterior.warnings)
        destination.plot(posterior.plot)
    else:
        destination.result(posterior, summary_table)


def predict(
    model: options.Model,
    data: DataFile,
    *,
    matching: Matching,
    until: options.Until = None,
    times: options.Times = None,
    holdout: Annotated[
        int, Option(metavar="N", help="Fit without the last N times, and score the forecast.")
    ] = 0,
    priors: Annotated[
        bool, Option("--priors", help="Forecast from the posterior under the model's priors.")
    ] = False,
    quantiles: work_options.Quantiles = None,
    draws: work_options.Draws = 4000,
    steps: work_options.Steps = None,
    seed: work_options.Seed = None,
    destination: NumbersAndPlot,
) -> None:
    """Fit data and forecast them, with bands for the curve and for new values."""
    from compartmentc.inference.bayes.result import bands_table

    prediction = model.predict(
        data,
        until=until,
        times=options.times_of(times),
        holdout=holdout,
        priors=priors,
        quantiles=quantiles,
        draws=draws,
        steps=steps,
        seed=seed,
        **matching,
    )
    destination.result(prediction, bands_table)
