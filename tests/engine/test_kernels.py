import numpy as np
import pytest
from numpy.testing import assert_allclose

from compartmentc import language
from compartmentc.codegen.kernels.module import kernel_source
from compartmentc.engine.evaluator import Evaluator
from compartmentc.symbolic.lowering import lower_model


def mixing(regions, force):
    return f"""
        index age = 1 to 16
        index region = 1 to {regions}
        compartment S[age, region], I[age, region]
        param C[age, age] = 1
        param M[region, region] = 1
        let N[age, region] = S[age, region] + I[age, region]
        S[age, region] -> I[age, region] : S[age, region]*{force}
    """


BOTH_WAYS = "sum(C[age, b]*M[region, q]*I[b, q]/N[b, q] for b in age for q in region)"


def code_of(text):
    return kernel_source(lower_model(language.parse(text), varied=()), 1).text


@pytest.mark.parametrize("regions", [1, 5, 37])
@pytest.mark.parametrize(
    ("force", "expected"),
    [
        (BOTH_WAYS, lambda C, M, I, N: C @ (I / N) @ M.T),
        ("sum(C[b, age]*I[b, region] for b in age)", lambda C, M, I, N: C.T @ I),
        (
            "sum(M[q, region]*(I[age, q] - 2*N[age, q]) for q in region where q != region)",
            lambda C, M, I, N: (I - 2 * N) @ (M - np.diag(np.diag(M))),
        ),
        (
            "sum(C[age, b]*sum(I[b, q] for q in region)/sum(N) - M[region, region] for b in age)",
            lambda C, M, I, N: (C @ I.sum(1) / N.sum())[:, None] - 16 * np.diag(M),
        ),
    ],
)
def test_factored_sums_equal_the_matrix_products(regions, force, expected):
    rng = np.random.default_rng(regions)
    C, M, (S, I) = rng.random((16, 16)), rng.random((regions,) * 2), rng.random((2, 16, regions))
    evaluator = Evaluator(language.parse(mixing(regions, force)))
    point = evaluator.at(evaluator.slots.overrides({"C": C, "M": M}))
    flows = point.flows(0, np.ravel([S, I])).reshape(S.shape)
    assert_allclose(flows, S * expected(C, M, I, S + I), rtol=1e-10, atol=1e-13)


def test_factoring_keeps_a_zero_with_the_empty_group_that_it_cancels():
    evaluator = Evaluator(language.parse(mixing(2, "sum(C[age, b]/N[b, region] for b in age)")))
    contacts, state = np.ones((16, 16)), np.ones((2, 16, 2))
    contacts[:, 3] = state[:, 3] = 0
    flows = evaluator.at(evaluator.slots.overrides({"C": contacts})).flows(0, state.ravel())
    assert_allclose(flows, 7.5 * state[0].ravel())


def test_code_does_not_grow_with_the_regions():
    sizes = [code_of(mixing(regions, BOTH_WAYS)).count("\n") for regions in (70, 300)]
    assert sizes[0] == sizes[1]


def test_code_grows_in_step_with_a_sum_of_bumps():
    def bumps(count):
        beta = " + ".join(f"0.1*exp(-((t - {3 * k})/2)^2)" for k in range(count))
        return code_of(f"let beta = {beta}\nS -> I : beta*S*I/N\nI -> R : 0.1*I").count("\n")

    assert bumps(100) < 10 * bumps(10)


def test_values_are_no_part_of_the_code():
    text = """
        time {0} to 100
        index age = child, adult
        param beta = {0}
        param pop[age] = [{1}, {2}]
        init S[age] = pop[age] - {2}
        S[age] -> R[age] : beta*S[age]*({1} if t > {2} else {0})
    """
    assert code_of(text.format(0, 1, 2)) == code_of(text.format(0.7, 30, 4))


def test_statements_that_read_other_labels_do_not_share_a_loop():
    evaluator = Evaluator(
        language.parse("""
            index k = 1 to 5
            compartment S[k]
            let double[k] = 2*S[k]
            let ahead[k] = double[k+1] if k < 5 else double[1]
            S[k] -> : ahead[k]
        """)
    )
    point = evaluator.at(evaluator.slots.overrides())
    assert_allclose(point.flows(0, np.arange(1.0, 6)), [4, 6, 8, 10, 2])


@pytest.mark.parametrize(
    ("people", "total", "expected"),
    [(3.0, 4.0, 0.75), (0.0, 0.0, 0.0), (1.0, 0.0, np.inf), (0.0, 1e-320, 0.0)],
)
def test_a_shared_divisor_keeps_the_rules_for_zero(people, total, expected):
    evaluator = Evaluator(
        language.parse("index k = 1 to 5\ncompartment S[k], T\nS[k] -> : S[k]/T\nT -> : T")
    )
    flows = evaluator.at(evaluator.slots.overrides()).flows(0, np.array([people] * 5 + [total]))
    assert_allclose(flows[:5], expected)
