"""What is written on an arrow."""

from collections.abc import Sequence
from dataclasses import replace

from compartmentc.codegen.equations.model_sections import plus
from compartmentc.model import expressions as e
from compartmentc.model.statements import End, Transfer
from compartmentc.report.diagram.chart import RATE, SMALL, Text
from compartmentc.report.diagram.lettering import Lettering, words
from compartmentc.report.diagram.strata import Strand, Strata, variables_at_ends

LABELS = ("rates", "per-head", "names", "none")


def is_event(strand: Strand) -> bool:
    """Whether it moves anything but one person."""
    ends = strand.sources + strand.targets
    return len(strand.sources) > 1 or len(strand.targets) > 1 or any(x.count != 1 for x in ends)


class Captions:
    def __init__(self, strata: Strata, lettering: Lettering, labels: str) -> None:
        self._strata = strata
        self._lettering = lettering
        self._labels = labels

    def is_plain(self, strand: Strand) -> bool:
        """Whether its rate says all there is to say, so that it can be added to another's."""
        is_special = isinstance(strand.flow, Transfer) or is_event(strand)
        return not (is_special or self._scope(strand) or strand.where)

    def of(self, strands: Sequence[Strand]) -> Text:
        """For one flow, or for plain ones that share both ends."""
        first = strands[0]
        if self._labels == "none":
            return ()
        if self._labels == "names":
            names = [x.flow.name for x in strands if x.flow.named]
            return (words(", ".join(names), RATE, 26),) if names else ()

        formula = self._lettering.formula
        text = [formula(self._rate(strands), RATE, first.loops)]
        if isinstance(first.flow, Transfer):
            at, period = first.flow.at, first.flow.period
            timing = ("at ", at) if period is None else ("every ", period, " from ", at)
            text.append(formula(timing, SMALL))
        if (scope := self._scope(first)) or first.where:
            text.append(formula(scope, SMALL, first.loops, first.where))
        return tuple(text)

    def _rate(self, strands: Sequence[Strand]) -> list[str | e.Expr]:
        total = _added([strand.rate for strand in strands])
        if self._labels == "rates":
            return [total]
        shares = [share for strand in strands if (share := _per_head(strand)) is not None]
        return [_added(shares)] if len(shares) == len(strands) else ["total ", total]

    def _scope(self, strand: Strand) -> list[str | e.Expr]:
        """Which strata it joins, unless it is each stratum of one box to the same of the next."""
        parts: list[str | e.Expr] = []
        if not all(map(self._is_whole, strand.sources + strand.targets)):
            parts += [*self._side(strand.sources), " → ", *self._side(strand.targets)]
        used = variables_at_ends(strand)
        extra = (x for x in strand.loops if x.variable not in used)
        return parts + [f" for {loop.variable} in {loop.dimension}" for loop in extra]

    def _is_whole(self, end: End) -> bool:
        dimensions = self._strata.spec.quantities[end.compartment.name].dimensions
        return all(
            name in self._strata.expanded or subscript == e.Each(name)
            for subscript, name in zip(end.compartment.subscripts, dimensions, strict=True)
        )

    def _side(self, ends: Sequence[End]) -> list[e.Expr]:
        """Without the labels that the boxes show."""
        terms: list[e.Expr] = []
        for end in ends:
            ref = end.compartment
            pairs = zip(ref.subscripts, self._strata.box_of(ref).positions, strict=True)
            ref = e.Ref(ref.name, tuple(subscript for subscript, at in pairs if at is None))
            terms.append(ref if end.count == 1 else e.Product((e.Number(end.count), ref)))
        return [_added(terms)] if terms else []


def _added(terms: Sequence[e.Expr]) -> e.Expr:
    return terms[0] if len(terms) == 1 else plus(*terms)


def _per_head(strand: Strand) -> e.Expr | None:
    """The rate without its source, if that is written as one of its factors."""
    if len(strand.sources) != 1 or is_event(strand):
        return None
    return _without(strand.rate, strand.sources[0].compartment)


def _without(rate: e.Expr, source: e.Ref) -> e.Expr | None:
    if rate == source:
        return e.Number(1)
    if isinstance(rate, e.Add):
        terms = tuple(x for term in rate.terms if (x := _without(term, source)) is not None)
        return e.Add(terms) if len(terms) == len(rate.terms) else None
    if not (isinstance(rate, e.Product) and source in rate.factors):
        return None
    at = rate.factors.index(source)
    factors = rate.factors[:at] + rate.factors[at + 1 :] or (e.Number(1),)
    return replace(rate, factors=factors) if factors[1:] or rate.divisors else factors[0]
