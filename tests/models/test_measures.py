"""The measures that the bundled models declare, and further ones added to them."""

import numpy as np
import pytest

import compartmentc as cc
from tests.models.cases import RUSSIA, Case, close, flat, hiv, table

PEAK_YEAR, PEAK_DAY = "peak_size peak_year", "peak_size peak_day"
ISOLATED = "peak_size peak_year peak_with_isolated"
BY_AGE = "child_peak_size child_peak_day adult_peak_size adult_peak_day"
PROGRAMME = "people_reached cost uniform_prevalence"


def slow(scenario=None):
    return hiv("sir_births_isolation", 0.17, 0.05, 0.003152, scenario)


# fmt: off
DECLARED = [
    (Case("zbb"), "all_infections discounted_infections", [18014.36, 15621.63]),
    (Case("zbb", "more_slots"), "discounted_infections cost", [15421.82, 1.655524e7]),
    (Case("pollack_heimer", pi0=0.05), "infections", [3374.361]),
    (Case("pollack_heimer", "slots_100", pi0=0.05), "infections", [1520.290]),
    (Case("tiesis"), "margin", [-0.895, -0.30925, 0.01025]),
    (Case("tiesis", "B"), "margin", [-0.62875, -0.1894375, 0.0501875]),
    (Case("tiesis", "C"), "margin", [0.057, 0.24015, 0.34005]),
    (Case("tiesis", "D"), "margin", [-0.0078, 0.21099, 0.33033]),
    (Case("sir_births"), PEAK_YEAR, [0.02248932, 41.22430]),
    (hiv("sir_births", 0.17, 0.05, 0.003152, "prophylaxis"), PEAK_YEAR, [0.2583398, 59.95156]),
    (hiv("sir_births", 0.27, 0.17, 0.0039, "prophylaxis"), PEAK_YEAR, [0.05462988, 47.55123]),
    (Case("sir_vaccination"), PEAK_YEAR, [0.007608225, 22.40763]),
    (Case("sir_isolation"), PEAK_YEAR, [0.02149965, 56.79060]),
    (slow("no_isolation"), ISOLATED, [0.2723939, 59.08656, 0.2723939]),
    (slow("isolation_1"), ISOLATED, [0.2155413, 61.85101, 0.2393260]),
    (slow("isolation_3"), ISOLATED, [0.1261844, 68.96395, 0.1716083]),
    (slow(), ISOLATED, [0.06401584, 78.45291, 0.1058155]),
    (Case("sir_births_isolation", "no_isolation"), ISOLATED, [0.05848920, 47.02346, 0.05848920]),
    (Case("sir_births_isolation", "isolation_1"), ISOLATED, [0.04532717, 48.93469, 0.04762219]),
    (Case("sir_births_isolation", "isolation_3"), ISOLATED, [0.02494483, 52.23362, 0.02883520]),
    (Case("sir_births_isolation"), ISOLATED, [0.01198271, 51.35681, 0.01516301]),
    (Case("mseir"), PEAK_YEAR, [0.2983206, 0.1002059]),
    (Case("sis"), "prevalence", [0.8]),
    (Case("sir"), PEAK_DAY, [4781.802, 26.92376]),
    (Case("sir", "lower_risk"), PEAK_DAY, [905.0887, 129.8175]),
    (Case("sid"), PEAK_DAY, [5350.591, 26.49159]),
    (Case("sir_open"), PEAK_DAY, [47828.47, 163.4218]),
    (Case("sir_open"), "second_peak_size second_peak_day", [4515.093, 8541.029]),
    (Case("children_adults"), BY_AGE, [3096.974, 100.0902, 3336.599, 124.5298]),
    (Case("children_adults", "adult_first"), BY_AGE, [3141.816, 153.8710, 3330.653, 178.3109]),
    (Case("condoms"), "partnership_risk R0", [0.09157962, 2.197911]),
    (Case("condoms", "always"), "partnership_risk R0", [0.01429788, 0.3431491]),
    (Case("partner_classes"), "R0 uniform_prevalence prevalence", [1.097305, 8.867667, 1.782807]),
    (Case("partner_classes", "low_risk"), "R0 prevalence", [1.014222, 0.1857983]),
    (Case("partner_classes", "low_risk"), PROGRAMME, [132, 13200, 1.402214]),
    (Case("partner_classes", "high_risk"), f"R0 {PROGRAMME}", [0.8630240, 3, 3000, 0]),
    (Case("gonorrhoea"), "R_m R_f R0", [1.8, 12, 4.647580]),
    (Case("gonorrhoea"), "male_prevalence female_prevalence", [0.6130952, 0.8803419]),
    (Case("gonorrhoea", "few_partners"), "R0", [0.2019604]),
    (Case("gonorrhoea", "some_partners"), "R_m R_f R0", [0.324, 1.14, 0.6077499]),
]

NOBODY_INFECTED = [[21250, 0, 0], [3750, 0, 0], [975000, 0, 0]]
MEETINGS = "N[{0}]*partners[{0}, no_condom]*M[{0}, {1}, no_condom]*N[{1}]"

ADDED = [
    (Case("zbb"), {
        "rho": 0.03918204,
        "phi_start": 0.002002232,
        "value_at(phi_in, 0)": 0.07324183,
        "value_at(lambda[untreated], 0)": 0.09813202,
        "value_at(lambda[methadone], 0)": 0.02187919,
        "value_at(lambda[non_idu], 0)": 0.0005974527,
        "value_at(sum(M[untreated, j, no_condom]*N[j] for j in group), 0)": 1,
        "value_at(sum(M[non_idu, j, no_condom]*N[j] for j in group), 0)": 1,
        f"value_at(sum({MEETINGS.format('g', 'non_idu')} for g in group where g != non_idu), 0)":
            32484.38,
        f"value_at(sum({MEETINGS.format('non_idu', 'g')} for g in group where g != non_idu), 0)":
            32484.38,
    }),
    (Case("zbb", X0=NOBODY_INFECTED), {"final(phi_in)": 0.07041830, "final(N[untreated])": 21250}),
    (Case("sir_vaccination"), {"first_time(S <= 0)": 177.1596}),
    (Case("sis"), {"final(I)": 8000.8, "final(infection)": 800.08}),
    (Case("sir_open"), {
        "-peak(-I)": 9.76753e-13,
        "peak_time(-log(I))": 4222.558,
        "peak(I if t > 11000 else 0)": 1804.671,
        "peak_time(I if t > 11000 else 0)": 13497.13,
        "peak(I if t > 15500 else 0)": 981.1275,
        "peak_time(I if t > 15500 else 0)": 17277.74,
    }),
    (Case("gonorrhoea", "some_partners"), {"Nf": 633}),
]

# The peak of I, the years until it, the highest value in a whole year, and the last value of S.
SIR = [
    (RUSSIA, 0.01792251, 36.35797, 0.01791873, 0.6690591),
    (hiv("hiv_russia", 0.4737, 0.3871, 0.003052), 0.02033179, 35.52336, None, 0.6481889),
    (hiv("hiv_russia", 0.16, 0.05, 0.003052), 0.3249706, 60.54978, 0.3248856, 0.04727483),
    (hiv("hiv_russia", 1.07, 0.98, 0.003752), 0.007083875, 13.57066, 0.007079033, 0.8066481),
]
# fmt: on


@table("case, names, expected", DECLARED)
def test_declared_measures(case, names, expected):
    found = case.call("measure", measures=names.split())
    assert flat(found[name] for name in names.split()) == close(expected)


@table("case, expected", ADDED)
def test_added_measures(case, expected):
    lines = {f"added{k}": formula for k, formula in enumerate(expected)}
    found = case.call(
        "measure", measures=list(lines), lines=[f"measure {x} = {lines[x]}" for x in lines]
    )
    assert flat(found.values()) == close(list(expected.values()))


@table("case, height, years, yearly, escaping", SIR)
def test_hiv_in_russia(case, height, years, yearly, escaping):
    found, run = case.call("measure"), case.call("simulate", until=3008)
    values = [found["peak_size"], found["peak_year"] - 2008, run["S"][-1]]
    assert values == close([height, years, escaping])
    assert yearly is None or [run["I"].max()] == close(yearly)


@table("case, height, years, yearly, escaping", SIR)
def test_hiv_in_russia_in_closed_form(case, height, years, yearly, escaping):
    found = case.call("outbreak")
    values = [found.peak_height, found.peak_time - 2008, found.final_susceptible]
    assert values == close([height, years, escaping])


def test_births_and_deaths_per_head():
    text = cc.load("sir_births").text.replace("/L\n", "\n")
    found = cc.parse(text).measure(measures=PEAK_YEAR.split())
    assert flat(found.values()) == close([0.02321854, 41.90049])


def test_the_effective_partner_rate_of_women(tmp_path):
    path = cc.copy_bundled("partner_classes", tmp_path)[0]
    everyone, women = 'table("partners_all.csv")', 'table("partners_women.csv", missing=0)'
    path.write_text(path.read_text("utf-8").replace(everyone, women), "utf-8")
    found = cc.load(path).measure(measures=["mean", "variance", "effective_partners"])
    assert flat(found.values()) == close([1.496124, 3.923813, 4.118776])


@pytest.mark.parametrize("name", cc.bundled_models())
def test_every_scenario_changes_a_measure(name):
    model = cc.load(name)
    results = [flat(model.measure(scenario=x).values()) for x in (None, *model.scenarios)]
    assert np.isfinite(results).all()
    assert len(set(map(tuple, results))) == len(results)
