"""The stages of a program as Python functions."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from compartmentc.codegen.modules import layout
from compartmentc.codegen.modules.axes import Axes, indexed, is_sliceable, variables_of
from compartmentc.codegen.modules.constants import Constants
from compartmentc.codegen.modules.formulas import Formulas, Rank
from compartmentc.codegen.modules.identifiers import Identifiers
from compartmentc.codegen.modules.kinds import Kinds
from compartmentc.codegen.modules.remarks import remark_on
from compartmentc.codegen.modules.tidying import is_tangent, without_overrides
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.model.trees import free_variables, mentions_time, names_in
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic import program as p
from compartmentc.symbolic.program import Assign


class Functions:
    def __init__(self, spec: Spec, names: Identifiers, constants: Constants, kinds: Kinds) -> None:
        self._spec, self._names, self._constants, self._kinds = spec, names, constants, kinds
        self._formulas = Formulas(names, constants, kinds)
        self._settable = {each.name: each for each in spec.parameters + spec.states}

    def write(
        self, name: str, summary: str, lines: Sequence[Assign], results: Sequence[str] = ()
    ) -> str:
        """A function whose arguments are what it reads. It returns the results, or its locals."""
        is_setup = name.startswith("setup")
        body: list[str] = []
        assigned: set[str] = set()
        reads: dict[str, None] = {}
        changed = {x.target.name for x in lines if x.mode != "set" or not _is_whole(x)}
        paragraph = None
        for target, group in itertools.groupby(lines, lambda line: line.target.name):
            own = [self._formula(line) if is_setup else line for line in group]
            for line in own:
                needed = names_in(line.value) + [target] * (line.mode != "set")
                reads |= {x: None for x in needed if x not in assigned and not is_tangent(x)}
            if own[0].mode == "set":
                reads.pop(target, None)
            if body and paragraph != self._paragraph(target) and len(lines) > 3:
                body.append("")
            paragraph = self._paragraph(target)
            self._formulas.owner = target.partition("'")[0]
            if is_setup and _primal(target) in self._settable:
                body += self._setting(own)
            elif own[-1].mode == "min":
                body += self._least(own)
            else:
                for line in own:
                    body += self._assignment(line, target not in assigned, target in changed)
                    assigned.add(target)
            assigned.add(target)

        is_derivative = name.endswith("_tangent")
        arguments = [self._names.tangents] * is_derivative
        arguments += ["moved" if is_derivative else "given"] * is_setup
        arguments += ["t"] * any(mentions_time(line.value) for line in lines)
        order = {name: place for place, name in enumerate(self._spec.quantities)}
        arguments += map(self._names.of, sorted(reads, key=lambda x: order.get(x, len(order))))
        if results:
            body += layout.data("return ", [layout.Raw(x) for x in results], indent=layout.INDENT)
        elif not is_derivative or not all(map(is_tangent, assigned)):
            body.append("    return locals()")
        return "\n".join([*layout.signature(name, arguments), f'    """{summary}"""', *body])

    def _paragraph(self, name: str) -> object:
        name = _primal(name)
        if name in self._spec.quantities:
            return type(self._spec.quantities[name])
        return name if name == p.NEXT_STOP else name.endswith(p.slope(""))

    def _formula(self, line: Assign) -> Assign:
        """A line of the setup without its override and its change of unit, which come last."""
        quantity = self._settable.get(_primal(line.target.name))
        value = line.value
        if getattr(quantity, "scale", 1) != 1 and isinstance(value, e.Product):
            value = value.factors[1]
        return replace(line, value=without_overrides(value)) if quantity else line

    def _setting(self, lines: list[Assign]) -> list[str]:
        """`beta = given("beta", 0.5)`, after any lines that build up the default."""
        target = lines[0].target.name
        quantity, name = self._settable[_primal(target)], self._names.of(target)
        written: list[str] = []
        arguments = [layout.string(quantity.name)]
        if is_tangent(target) and all(a.is_zero(line.value) for line in lines):
            pass
        elif len(lines) > 1 or not _is_whole(lines[0]):
            for place, line in enumerate(lines):
                written += self._assignment(line, place == 0, True, remarked=False)
            arguments.append(name)
        elif lines[0].value is not a.UNDEFINED:
            code = self._formulas.number(lines[0].value, _target_axes(lines[0])).text
            is_list = isinstance(lines[0].value, e.Values) and code.endswith(", dtype=float)")
            arguments.append(code[len("np.array(") : -len(", dtype=float)")] if is_list else code)

        code = f"{'moved' if is_tangent(target) else 'given'}({', '.join(arguments)})"
        if (scale := getattr(quantity, "scale", 1)) != 1:
            code += _scaled(scale)
        return written + layout.statement(f"{name} = ", code, remark=remark_on(self._spec, target))

    def _assignment(
        self, line: Assign, is_first: bool, is_changed: bool, remarked: bool = True
    ) -> list[str]:
        name = self._names.of(line.target.name)
        dimensions = self._kinds.dimensions[line.target.name]
        if line.mode != "set":
            return self._addition(line, name, dimensions)

        axes, value = _target_axes(line), line.value
        shape = self._spec.shape(dimensions)
        size = str(shape[0] if len(shape) == 1 else shape)
        remark = remark_on(self._spec, line.target.name) if is_first and remarked else ""
        if not _is_whole(line):
            opening = layout.statement(f"{name} = ", f"np.zeros({size})", remark=remark)
            part = indexed(name, self._index(line, dimensions))
            code = self._formulas.number(value, axes).text
            return opening * is_first + layout.statement(f"{part} = ", code)

        is_truth = self._kinds.is_truth(line.target)
        code = (self._formulas.truth if is_truth else self._formulas.number)(value, axes).text
        if self._kinds.is_share_of_total(value) and not axes:
            assert isinstance(value, e.Product)
            total = self._formulas.number(value.divisors[0], ()).text
            plain = self._formulas.number(replace(value, division="plain"), ()).text
            code = f"{plain} if {total} else 0.0"
        is_shared = isinstance(value, e.Ref | e.Values | e.LabelValue | e.Call | e.Sum)
        needs_copy = is_changed and (is_shared or self._kinds.may_be_python(value))
        if axes and (needs_copy or len(free_variables(value)) < len(axes)):
            filled = f"np.full({size}, {code}, dtype={'bool' if is_truth else 'float'})"
            code = f"np.zeros({size})" if code == "0" else filled
        return layout.statement(f"{name} = ", code, remark=remark)

    def _index(self, line: Assign, dimensions: Sequence[str]) -> list[str]:
        indexer, subscripts = self._formulas.indexer, line.target.subscripts
        if is_sliceable(subscripts):
            return indexer.slices(subscripts, dimensions)
        return indexer.grids(subscripts, dimensions, _target_axes(line))

    def _least(self, lines: list[Assign]) -> list[str]:
        """The next stop, or its derivative: infinity, or the least of some times."""
        times = (self._formulas.reduced("np.nanmin", e.Sum(x.loops, x.value), ()) for x in lines)
        head = f"{self._names.of(lines[0].target.name)} = "
        return layout.statement(head, f"min({', '.join(time.text for time in times)})")

    def _addition(self, line: Assign, name: str, dimensions: Sequence[str]) -> list[str]:
        axes, value, sign = _target_axes(line), line.value, "+"
        if isinstance(value, e.Negate):
            value, sign = value.operand, "-"
        others = tuple(loop for loop in line.loops if loop not in axes)
        code = self._formulas.reduced("np.sum", e.Sum(others, value), axes)

        subscripts = line.target.subscripts
        if is_sliceable(subscripts):
            part = indexed(name, self._index(line, dimensions))
            return layout.statement(f"{part} {sign}= ", code.text)
        if len(variables_of(subscripts)) == len(axes) and free_variables(value) >= {
            loop.variable for loop in axes
        }:
            # Only flows have offsets here, and a turn that would pass the end has the rate 0.
            index = self._formulas.indexer.slices(subscripts, dimensions)
            offsets = [getattr(x, "offset", 0) for x in subscripts]
            to = [_cut(k) if x == ":" else x for x, k in zip(index, offsets, strict=True)]
            taken = [_cut(-k) for x, k in zip(index, offsets, strict=True) if x == ":"]
            head = f"{indexed(name, to)} {sign}= "
            return layout.statement(head, indexed(code.within(Rank.ATOM), taken))
        places = ", ".join(self._index(line, dimensions))
        function = "np.add.at" if sign == "+" else "np.subtract.at"
        return layout.statement("", f"{function}({name}, ({places}), {code.text})")


def _primal(name: str) -> str:
    return name.removesuffix(p.tangent(""))


def _is_whole(line: Assign) -> bool:
    subscripts = line.target.subscripts
    return is_sliceable(subscripts) and len(variables_of(subscripts)) == len(subscripts)


def _target_axes(line: Assign) -> Axes:
    loops = {loop.variable: loop for loop in line.loops}
    return tuple(loops[x] for x in dict.fromkeys(variables_of(line.target.subscripts)))


def _cut(offset: int) -> str:
    return f"{offset}:" if offset > 0 else f":{offset or ''}"


def _scaled(scale: float) -> str:
    """A change of unit, as a person would write it: / 7 rather than * 0.14285714285714285."""
    divisor = float(f"{1 / scale:.12g}")
    if scale < 1 and abs(divisor * scale - 1) < 1e-15:
        return f" / {layout.number(divisor)}"
    return f" * {layout.number(scale)}"
