import numpy as np
import pytest
from r0_models import BY_AGE


def radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize("contacts", [[[8, 3], [1, 3]], [[8, 1], [3, 3]]])
def test_a_contact_matrix_and_its_transpose_agree(r0_of, contacts):
    result = r0_of(BY_AGE, {"C": contacts})
    assert result.value == pytest.approx(0.2 * (11 + 37**0.5) / 2)
    assert result.formula == (
        "beta*(C[child, child] + C[adult, adult] + sqrt((C[child, child] - C[adult, adult])^2"
        " + 4*C[child, adult]*C[adult, child]))/(2*gamma)"
    )


def test_an_empty_group_changes_nothing(r0_of):
    result = r0_of(BY_AGE, {"pop[child]": 0})
    assert result.value == pytest.approx(0.05 * 3 / 0.25)
    assert result.formula == "beta*C[adult, adult]/gamma"


def test_groups_that_never_meet_are_reported_apart(r0_of):
    result = r0_of(BY_AGE, {"C": [[8, 0], [0, 3]]})
    assert result.value == pytest.approx(1.6)
    assert "largest of 1.6 (I[child]), 0.6 (I[adult])" in result.summary()


def test_proportionate_mixing_has_a_formula_for_many_groups(r0_of):
    result = r0_of(
        "index g = 1 to 4; compartment S[g], I[g]; param c[g] = [1, 2, 5, 20]; param beta = 0.5;"
        "param n[g] = [60, 25, 10, 5]; init S[g] = n[g]; I[g] -> S[g] : 2*I[g];"
        "S[g] -> I[g] : beta*c[g]*S[g]*sum(c*I)/sum(c*n)"
    )
    c, n = np.array([1, 2, 5, 20]), np.array([60, 25, 10, 5])
    assert result.value == pytest.approx(0.25 * (c**2 @ n) / (c @ n))
    assert result.formula is not None


def test_infection_status_as_a_stratum(r0_of):
    result = r0_of(
        "index stage = well, latent, ill, immune; compartment X[stage]; init X[well] = 70;"
        "init X[immune] = 30; param beta[stage] = [0, 0, 0.6, 0];"
        "X[well] -> X[latent] : X[well]*sum(beta*X)/sum(X);"
        "X[stage] -> X[stage+1] : 0.2*X[stage] where stage != well"
    )
    assert result.infected == ["X[latent]", "X[ill]"]
    assert result.value == pytest.approx(3)


def test_ageing_reaches_equilibrium_before_r0_is_taken(r0_of):
    result = r0_of(
        "index age = 1 to 3; compartment S[age], I[age]; param risk[age] = [3, 2, 1];"
        "init S[age] = 5; -> S[1] : 8; S[age] -> S[age+1] : 0.1*S[age];"
        "S[age] -> : 0.1*S[age]; S[age] -> I[age] : risk[age]*S[age]*sum(I); I[age] -> : 100*I[age]"
    )
    assert result.value == pytest.approx((3 * 40 + 2 * 20 + 1 * 20) / 100, rel=1e-9)


def test_many_regions_are_numeric(r0_of):
    random = np.random.default_rng(1)
    contacts, travel = random.uniform(0, 1, (16, 16)), random.uniform(0, 1, (25, 25))
    result = r0_of(
        """
        index age = 1 to 16; index region = 1 to 25
        compartment S[age, region], E[age, region], I[age, region], R[age, region]
        param C[age, age]; param M[region, region]; param pop[age, region]
        init S[age, region] = pop[age, region]
        let share[age, region] = I[age, region]/(S[age, region] + I[age, region] + R[age, region])
        let met[age, region] = sum(C[age, b]*share[b, region] for b in age)
        let force[age, region] = 0.01*sum(M[region, r]*met[age, r] for r in region)
        S[age, region] -> E[age, region] : force[age, region]*S[age, region]
        E[age, region] -> I[age, region] : E[age, region]/3
        I[age, region] -> R[age, region] : I[age, region]/5
        """,
        {"C": contacts, "M": travel, "pop": random.uniform(100, 1e5, (16, 25))},
    )
    assert result.value == pytest.approx(0.05 * radius(contacts) * radius(travel), rel=1e-9)
    assert result.formula is None
    assert "Infected: E[age,region], I[age,region]." in result.assumptions


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_random_natural_histories_in_any_order(r0_of, seed):
    """A web of stages under meaningless names, against the matrices written down directly."""
    random = np.random.default_rng(seed)
    n = random.integers(2, 6)
    moves = random.uniform(0.1, 1, (n, n)) * (random.random((n, n)) < 0.4) * (1 - np.eye(n))
    moves += np.eye(n, k=1)
    beta = random.uniform(0.1, 1, n) * (random.random(n) < 0.5) + np.eye(n)[-1]
    entry, cure = random.dirichlet(np.ones(n)), random.uniform(0.1, 1, n)
    *stages, well, immune, jabbed = (f"c{k}" for k in random.permutation(n + 3))

    force = " + ".join(f"{b}*{stage}" for b, stage in zip(beta, stages, strict=True) if b)
    lines = [f"init {well} = 90", f"init {stages[0]} = 10", f"let force = ({force})/N"]
    lines += [f"{immune} -> {well} : 0.1*{immune}", f"{well} -> {jabbed} : 0.03*{well}"]
    lines += [f"{jabbed} -> {well} : 0.01*{jabbed}"]
    for k, stage in enumerate(stages):
        for source, risk in ((well, 1), (jabbed, 0.2), (immune, 0.5)):
            lines.append(f"{source} -> {stage} : {risk * entry[k]}*force*{source}")
        lines.append(f"{stage} -> {immune} : {cure[k]}*{stage}")
        lines += [f"{stage} -> {stages[j]} : {moves[k, j]}*{stage}" for j in moves[k].nonzero()[0]]
    result = r0_of(";".join(random.permutation(lines)))

    transitions = np.diag(cure + moves.sum(axis=1)) - moves.T
    expected = (0.25 + 0.75 * 0.2) * beta @ np.linalg.solve(transitions, entry)
    assert result.value == pytest.approx(expected, rel=1e-8)
    assert set(result.infected) == set(stages)
