"""`recapture`: read the data or the totals, and call the method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from compartmentc.arguments import Names, name_list, one_of
from compartmentc.diagnostics import Diagnostic, only_warnings, refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.surveillance.capture.closed_form import chao, sizes_and_overlap, two_lists, wittes
from compartmentc.surveillance.capture.histories import (
    Histories,
    frequency_totals,
    parse_totals,
    read_frequencies,
    read_histories,
)
from compartmentc.surveillance.capture.loglinear import loglinear
from compartmentc.surveillance.capture.open_population import (
    bailey,
    jolly_seber,
    read_triple_catch,
    triple_catch_totals,
)
from compartmentc.surveillance.capture.result import Recapture
from compartmentc.surveillance.common import Data, load_table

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
    if (data is None) == (totals is None):
        hint = "For two lists, --method chapman --totals 20,30,10 gives their sizes and overlap."
        raise refuse("E900", "give either a data file or --totals", hint=hint)
    for name, value in {"lists": lists, "count_column": count_column, **reading}.items():
        if data is None and value is not None:
            raise refuse("E900", f"'{name}' has no meaning with --totals")
    if method != "loglinear" and (interactions is not None or criterion is not None):
        raise refuse("E900", f"--interactions and --criterion are for loglinear, not {method}")
    if interactions is not None and criterion is not None:
        raise refuse("E900", "--criterion chooses the interactions, so give one or the other")

    diagnostics: Sequence[Diagnostic] = ()
    if data is None:
        result = _from_totals(method, parse_totals(method, totals))
    else:
        names = None if lists is None else name_list("lists", lists)
        table = load_table(data, reading)
        if method == "chao" and not names and (counted := read_frequencies(table, count_column)):
            frequencies, diagnostics = counted
            result = chao(frequencies)
        elif method == "bailey" and not names and (catch := read_triple_catch(table, count_column)):
            result = bailey(*catch)
        else:
            histories = read_histories(table, names, count_column)
            diagnostics = histories.diagnostics
            if method in ("bailey", "jolly-seber") and not names:
                histories.check_order()
            result = _from_histories(method, histories, interactions, criterion)

    announce([*diagnostics, *result.warnings])
    return replace(result, warnings=(*only_warnings(diagnostics), *result.warnings))


def _from_totals(method: str, counts: list[float]) -> Recapture:
    if method == "chao":
        return chao(counts)
    if method == "bailey":
        return bailey(counts)
    return two_lists(method, ("the first", "the second"), counts)


def _from_histories(
    method: str, histories: Histories, interactions: Names | None, criterion: str | None
) -> Recapture:
    match method:
        case "loglinear":
            terms = None if interactions is None else name_list("interactions", interactions)
            criterion = one_of("criterion", criterion or "aic", ("aic", "bic"))
            return loglinear(histories, terms, criterion)
        case "wittes":
            return wittes(histories)
        case "jolly-seber":
            return jolly_seber(histories)
        case "bailey":
            return bailey(triple_catch_totals(histories))
        case "chao":
            return chao(frequency_totals(histories.times_seen, histories.counts))
    hint = "For more, use loglinear." if len(histories.names) > 2 else ""
    histories.check_list_count(method, 2, 2, hint)
    return two_lists(method, histories.names, sizes_and_overlap(histories))
