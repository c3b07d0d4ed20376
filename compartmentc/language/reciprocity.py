"""Warns of a contact matrix under which one group meets another more than it is met.

In `sum(C[a, b]*I[b]/N[b] for b in age)`, N[a]*C[a, b] and N[b]*C[b, a] count the same meetings.
Mixing proportions, mobility and transmission rates obey no such rule, so when in doubt it is quiet.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.language.start_values import StartValues, sums_in
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Parameter
from compartmentc.model.trees import free_variables, names_in

# Imbalance runs from 0 to 1. Surveys leave about 0.1, and 0.5 is a ratio of three to one.
_SURVEY_NOISE = 0.1
_GROSS = 0.5
_EXACT = 0.02
_MOST_CONTACTS = 500

Formula = tuple[e.Expr, tuple[e.Loop, ...]]


def reciprocity_warnings(spec: Spec) -> Iterator[Diagnostic]:
    formulas: dict[str, list[Formula]] = {
        let.name: [(clause.value, clause.loops) for clause in let.clauses] for let in spec.lets
    }
    formulas |= {flow.name: [(flow.rate, flow.loops)] for flow in spec.flows}
    start, judged = StartValues(spec), set()
    for owner, clauses in formulas.items():
        for total, loops in (found for clause in clauses for found in sums_in(*clause)):
            for matrix, met in _matrices(spec, total):
                # A missing value or a change with time leaves nothing to judge by.
                with contextlib.suppress(KeyError, RecursionError):
                    sizes = _group_sizes(start, total.body, loops, matrix.subscripts[met])
                    if sizes is None or matrix.name in judged:
                        continue
                    contacts = start.of(matrix.name)
                    has_risk = _has_risk_per_contact(spec, formulas, owner)
                    if found := _judge(spec, matrix.name, contacts, met, sizes, has_risk):
                        judged.add(matrix.name)
                        yield found


def _judge(
    spec: Spec, name: str, contacts: np.ndarray, met: int, sizes: np.ndarray, has_risk: bool
) -> Diagnostic | None:
    """`met` is the matrix's axis for those who are met."""
    contacts = contacts if met == 1 else contacts.T
    totals, meetings = contacts.sum(axis=1), sizes[:, None] * contacts
    are_shares = np.allclose(totals, 1, 0.02) or np.allclose(totals, 100, 0.02)
    if are_shares or not (np.isfinite(meetings) & (meetings >= 0)).all():
        return None

    imbalance, turned = _imbalance(contacts, sizes), _imbalance(contacts.T, sizes)
    are_counts = has_risk and contacts.max() > 1 and totals.max() < _MOST_CONTACTS
    are_counts = are_counts and bool(contacts.diagonal().all())
    is_transposed = imbalance > _SURVEY_NOISE + 2 * turned and (are_counts or turned < _EXACT)
    if not is_transposed and not (are_counts and imbalance > _GROSS):
        return None

    quantity = spec.quantities[name]
    labels = spec.dimensions[quantity.dimensions[0]].labels
    excess = (meetings - meetings.T) * (np.outer(sizes, sizes) > 0)
    a, b = np.unravel_index(excess.argmax(), excess.shape)
    message = (
        f"the contact matrix {name} is far from reciprocal for this population: '{labels[a]}' "
        f"has {meetings[a, b]:,.7g} contacts with '{labels[b]}' in all, but '{labels[b]}' has "
        f"{meetings[b, a]:,.7g} with '{labels[a]}'"
    )
    hint = (
        f"Its transpose fits, so it is probably transposed. As {name} is used here, a "
        f"{'row' if met == 1 else 'column'} holds the contacts of one person of that group."
        if is_transposed
        else "Check that the matrix and the group sizes are for the same population."
    )
    return Diagnostic("W724", message, quantity.place, hint)


def _imbalance(contacts: np.ndarray, sizes: np.ndarray) -> float:
    """The share of the meetings between groups that only one side counts."""
    between = (np.outer(sizes, sizes) > 0) & ~np.eye(len(sizes), dtype=bool)
    meetings = sizes[:, None] * contacts * between
    return float(abs(meetings - meetings.T).sum() / (2 * meetings.sum() or 1))


def _matrices(spec: Spec, total: e.Sum) -> Iterator[tuple[e.Ref, int]]:
    """The square matrices that a sum runs along one axis of, each with that axis."""
    summed = [e.Each(loop.variable) for loop in total.loops]
    for factor in _parts(total.body)[0]:
        if isinstance(factor, e.Ref) and len(factor.subscripts) == 2:
            rows, columns = spec.quantities[factor.name].dimensions
            is_summed = [subscript in summed for subscript in factor.subscripts]
            if rows == columns and sum(is_summed) == 1:
                yield factor, is_summed.index(True)


def _parts(expr: e.Expr) -> tuple[list[e.Expr], list[e.Expr]]:
    """Factors and divisors, through any brackets."""
    if not isinstance(expr, e.Product):
        return [expr], []
    inner = [_parts(factor) for factor in expr.factors]
    return [x for each in inner for x in each[0]], [
        *expr.divisors,
        *(x for each in inner for x in each[1]),
    ]


def _group_sizes(
    start: StartValues, term: e.Expr, loops: Sequence[e.Loop], met: e.Subscript
) -> np.ndarray | None:
    """What the infected of each group are divided by, added up over any other strata."""
    if not isinstance(met, e.Each):
        return None
    factors, divisors = _parts(term)
    if by_group := [x for x in divisors if met.variable in free_variables(x)]:
        used = [loop for loop in loops if loop.variable in free_variables(by_group[0])]
        used.sort(key=lambda loop: loop.variable != met.variable)
        sizes = start.evaluate(by_group[0], used)
        return sizes.reshape(len(sizes), -1).sum(axis=1) if len(by_group) == 1 else None

    for factor in (x for x in factors if isinstance(x, e.Ref) and met in x.subscripts):
        let = start.spec.quantities[factor.name]
        if isinstance(let, Let) and len(let.clauses) == 1:
            clause = let.clauses[0]
            inner = clause.subscripts[factor.subscripts.index(met)]
            if (found := _group_sizes(start, clause.value, clause.loops, inner)) is not None:
                return found
    return None


def _has_risk_per_contact(spec: Spec, formulas: dict[str, list[Formula]], owner: str) -> bool:
    """Without another parameter on the way to a flow, the matrix holds transmission rates."""
    reads = {
        name: {x for expr, _ in each for x in names_in(expr)} for name, each in formulas.items()
    }
    users, count = {owner}, 0
    while count < len(users):
        count = len(users)
        users |= {name for name in reads if reads[name] & users}
    read = (spec.quantities[name] for user in users for name in reads[user])
    return any(isinstance(each, Parameter) and not each.dimensions for each in read)
