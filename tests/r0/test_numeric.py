"""The dense fast path, which the measure R0 takes, agrees with the general one, refusals too."""

import numpy as np
import pytest

import compartmentc as cc
from compartmentc.engine.overrides import Slots
from compartmentc.engine.solver import Accuracy
from compartmentc.language import parse
from compartmentc.measures.passes import ReproductionNumbers, RunInputs
from compartmentc.r0.numeric import dense_r0, evaluate_ngm, evaluator_for
from compartmentc.r0.structure import find_structure

START = "init S = 990; init I = 10;"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "name", "values", "expected"),
    [
        (START + "S -> I : S*I^x/N; I -> R : I/2", "x", [1, 0.9, 1], [2, "E702", 2]),
        (START + "S -> I : x*S*I/N; I -> R : x*I", "x", [1, 0, 2], [1, "E702", 1]),
        (START + "S -> I : S*I/N; I -> R : x*I", "x", [0, 0.5, 4], ["E705", 2, 0.25]),
        ("S -> I : x*S*I; I -> R : I", "x", [1, 2], ["E710", "E710"]),
        (START + "S -> I : x*S*I/N; I -> R : I; R -> S : w*R", "x", [2, 3], [2, 3]),
        (
            "index k = a, b; compartment S, I[k]; param x[k] = [1, 0]; init S = 9;"
            "S -> I[a] : sum(x*I)*S/9; I[a] -> I[b] : I[a]; I[b] -> : I[b]/2",
            "x[b]",
            [0, 1, 0],
            [1, 3, 1],
        ),
        (
            START + "init U = 990; S -> I : S*I/N; U -> I : 5*U*I/N; I -> R : I",
            "R",
            [0, 5000],
            [(990 + 5 * 1000) / 1990, "E707"],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")
def test_each_run_is_judged_on_its_own(text, name, values, expected):
    text = text.replace(";", "\n")
    spec, faults = parse(text), {}
    slots = Slots(spec)
    runs = RunInputs(slots.overrides(), slots.find(name).ravel(), np.c_[values], Accuracy(), 1)
    numbers = ReproductionNumbers(spec).of(runs, np.arange(len(values)), faults, [])
    found = [faults[run].code if run in faults else x for run, x in enumerate(numbers)]
    assert found == pytest.approx(expected)

    def alone(value):
        try:
            return cc.parse(text).r0({name: value}).value or "E710"
        except cc.InputError as error:
            return error.code

    same = [x if isinstance(x, str) else pytest.approx(x, rel=1e-14) for x in found]
    assert [alone(value) for value in values] == same


@pytest.mark.parametrize(
    ("flows", "expected"),
    [
        ("S -> E : 3*S*I/N; E -> I : E; E -> R : E/2; I -> R : I/2", 4),
        ("S -> I : S*(I + 2*J)/N; I -> J : I; J -> I : J; J -> R : J", 4),
        ("S -> I : 2*S*I/N; S -> J : 3*S*J/N; I -> R : I; J -> R : J", 3),
        ("init M = 1; S -> I : S*W/500; M -> W : 8*M*I; I -> R : I; W -> D : W", 4),
    ],
    ids=["latent stage", "relapse", "two strains", "vector"],
)
def test_the_dense_path_agrees_with_the_general_one(flows, expected):
    evaluator = evaluator_for(parse((START + flows).replace(";", "\n")))
    overrides = evaluator.slots.overrides()
    structure = find_structure(evaluator, overrides)
    general = evaluate_ngm(evaluator, structure, overrides).value
    assert general == pytest.approx(expected, rel=1e-12)
    assert dense_r0(structure, evaluator.at(overrides)) == pytest.approx(general, rel=1e-14)
