"""Small SBML documents, with formulas in libSBML's infix notation."""

import pytest

libsbml = pytest.importorskip("libsbml")

_LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "assignmentRule": "Rules",
    "rateRule": "Rules",
    "algebraicRule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def mathml(formula):
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def tag(kind, inside="", **attributes):
    written = "".join(
        f' {key}="{str(value).lower() if isinstance(value, bool) else value}"'
        for key, value in attributes.items()
        if value is not None
    )
    return f"<{kind}{written}>{inside}</{kind}>"


def compartment(id="c", size=1, constant=True):
    return tag("compartment", id=id, size=size, constant=constant)


def species(id, amount=0, **attributes):
    usual = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    return tag("species", id=id, compartment="c", initialAmount=amount, **usual | attributes)


def parameter(id, value=None, **attributes):
    return tag("parameter", id=id, value=value, constant=False, **attributes)


def function(id, formula):
    return tag("functionDefinition", mathml(formula), id=id)


def initial(symbol, formula):
    return tag("initialAssignment", mathml(formula), symbol=symbol)


def rule(variable, formula, kind="assignment"):
    return tag(f"{kind}Rule", mathml(formula), variable=variable)


def reaction(id, arrow, rate, **local):
    """An end of the arrow is `S`, `2 S`, or `2 S id`."""

    def end(text):
        words = text.split()
        count, name, *own = words if len(words) > 1 else (1, *words)
        given = {"species": name, "stoichiometry": count, "id": own[0] if own else None}
        return tag("speciesReference", constant=False, **given)

    sides = zip(("listOfReactants", "listOfProducts"), arrow.split("->"), strict=True)
    ends = "".join(tag(k, "".join(map(end, side.split("+")))) for k, side in sides if side.strip())
    values = "".join(tag("localParameter", id=name, value=value) for name, value in local.items())
    law = mathml(rate) + (values and tag("listOfLocalParameters", values))
    return tag("reaction", ends + tag("kineticLaw", law), id=id, reversible=False)


def event(id, trigger, extra="", early=True, already=True, **assignments):
    inside = tag("trigger", mathml(trigger), initialValue=already, persistent=True) + extra
    changes = [tag("eventAssignment", mathml(x), variable=name) for name, x in assignments.items()]
    inside += tag("listOfEventAssignments", "".join(changes))
    return tag("event", inside, id=id, useValuesFromTriggerTime=early)


def document(*parts, notes="", **attributes):
    if not any(part.startswith("<compartment") for part in parts):
        parts = (compartment(), *parts)
    lists = dict.fromkeys(_LISTS.values(), "")
    for part in parts:
        lists[_LISTS[part[1:].replace(">", " ").split()[0]]] += part + "\n"
    inside = "".join(tag(f"listOf{name}", text) for name, text in lists.items() if text)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tag(
        "sbml",
        tag("model", notes + inside, **attributes),
        xmlns="http://www.sbml.org/sbml/level3/version2/core",
        level=3,
        version=2,
    )
