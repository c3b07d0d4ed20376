"""The one call for all capture-recapture methods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from compartmentc.arguments import Names, name_list, one_of
from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.surveillance.capture import closed_form, open_population
from compartmentc.surveillance.capture.closed_form import sizes_and_overlap, two_lists, wittes
from compartmentc.surveillance.capture.histories import Histories, histories_of, plain_counts
from compartmentc.surveillance.capture.loglinear import loglinear
from compartmentc.surveillance.capture.open_population import jolly_seber
from compartmentc.surveillance.capture.result import Recapture
from compartmentc.surveillance.inputs import Data, table_of

_METHODS = ("petersen", "chapman", "wittes", "loglinear", "chao", "bailey", "jolly-seber")


def recapture(
    data: "Data | None" = None,
    method: str = "loglinear",
    *,
    totals: str | Sequence[float] | Mapping[str, float] | None = None,
    lists: Names | None = None,
    count_column: str | None = None,
    interactions: Names | None = None,
    criterion: str | None = None,
    **reading: str | None,
) -> Recapture:
    """Estimate the size of a population from how often the same people are seen.

    `data` has a column of 1s and 0s for each of the `lists` or periods, and a row for each person,
    or for each pattern with its count. In its place, `totals` gives the counts for "petersen" and
    "chapman" (first, second, both), "chao" (seen, once, twice) or "bailey". The other methods are
    "wittes", "jolly-seber" and "loglinear", which fits `interactions` such as "a:b,b:c" or "none",
    or else ranks the hierarchical models by the `criterion`, "aic" or "bic".
    """
    method = one_of("method", method, _METHODS)
    _check_arguments(method, data, totals, lists, count_column, interactions, criterion, reading)
    remarks: Sequence[Diagnostic] = ()
    if totals is not None:
        result = _from_counts(method, plain_counts(method, totals))
    else:
        chosen = None if lists is None else name_list("lists", lists)
        table = table_of(data, reading)
        if (
            method == "chao"
            and not chosen
            and (seen := closed_form.frequencies_in(table, count_column))
        ):
            frequencies, remarks = seen
            result = closed_form.chao(frequencies)
        elif (
            method == "bailey"
            and not chosen
            and (catches := open_population.totals_by_first_seen(table, count_column))
        ):
            result = open_population.bailey(*catches)
        else:
            histories = histories_of(table, chosen, count_column)
            remarks = histories.remarks
            if method in ("bailey", "jolly-seber") and not chosen:
                histories.check_order()
            result = _from_histories(method, histories, interactions, criterion)

    announce([*remarks, *result.warnings])
    kept = [remark for remark in remarks if remark.severity == "warning"]
    return replace(result, warnings=(*kept, *result.warnings))


def _check_arguments(
    method: str,
    data: Any,
    totals: Any,
    lists: Any,
    count_column: Any,
    interactions: Any,
    criterion: Any,
    reading: Mapping[str, Any],
) -> None:
    if (data is None) == (totals is None):
        hint = "For two lists, --method chapman --totals 20,30,10 gives their sizes and overlap."
        raise refuse("E900", "give either a data file or --totals", hint=hint)
    for_file = {"lists": lists, "count_column": count_column, **reading}
    for name, value in for_file.items() if data is None else ():
        if value is not None:
            raise refuse("E900", f"'{name}' has no meaning with --totals")
    if method != "loglinear" and (interactions is not None or criterion is not None):
        raise refuse("E900", f"--interactions and --criterion are for loglinear, not {method}")
    if interactions is not None and criterion is not None:
        raise refuse("E900", "--criterion chooses the interactions, so give one or the other")


def _from_counts(method: str, counts: list[float]) -> Recapture:
    if method == "chao":
        return closed_form.chao(counts)
    if method == "bailey":
        return open_population.bailey(counts)
    return two_lists(method, ("the first", "the second"), counts)


def _from_histories(
    method: str, histories: Histories, interactions: Names | None, criterion: str | None
) -> Recapture:
    match method:
        case "loglinear":
            terms = None if interactions is None else name_list("interactions", interactions)
            return loglinear(
                histories, terms, one_of("criterion", criterion or "aic", ("aic", "bic"))
            )
        case "wittes":
            return wittes(histories)
        case "jolly-seber":
            return jolly_seber(histories)
        case "bailey":
            return open_population.bailey(open_population.totals_of_histories(histories))
        case "chao":
            return closed_form.chao(
                closed_form.totals_of(histories.marks.sum(axis=1), histories.counts)
            )
    histories.require(method, 2, 2, "For more, use loglinear." * (len(histories.names) > 2))
    return two_lists(method, histories.names, sizes_and_overlap(histories))
