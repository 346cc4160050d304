"""The checks. Each takes a model's class and a variant, and raises an AssertionError that says what is wrong."""

import copy
import warnings
from functools import cache

import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nonsep as ns
from tests.conformance import meanings
from tests.conformance.answers import ask, call, matches, members, owners
from tests.conformance.problem import Problem
from tests.conformance.transformations import TRANSFORMATIONS, transformations
from tests.conformance.variant import Variant

# The sample's columns are of order one, so a number smaller than this is compared as if it were this large.
SMALL = 0.1


@cache
def answers(model_class, variant, problem_class=Problem):
    return ask(model_class, problem_class(variant))


@cache
def differences(model_class, variant, transformation):
    """For each answer, its largest relative change under the transformation, and a description of that."""
    problem = TRANSFORMATIONS[transformation](variant)
    reference = answers(model_class, variant, problem.reference())
    try:
        changed = answers(model_class, variant, type(problem))
    except (ns.NonsepError, np.linalg.LinAlgError) as error:
        return {"fit": (np.inf, repr(error))}
    asked = {name: series for name, series in reference.numbers.items() if not is_skipped(problem, name)}
    found, expected = problem.restore(changed.numbers, asked, changed.results)
    assert expected, "No answer is left to compare."
    gaps = dict.fromkeys(found.keys() ^ expected.keys(), (np.inf, "only one of the two fits gives it"))
    for member in changed.refusals.keys() - reference.refusals.keys():
        gaps |= {name: (np.inf, changed.refusals[member]) for name in gaps if name.startswith(member)}
    return gaps | {name: difference(found[name], expected[name]) for name in found.keys() & expected.keys()}


def is_skipped(problem, name):
    return matches([rf"({problem.skipping})\..*"], name)


def difference(found, expected):
    if not found.index.equals(expected.index):
        if sorted(found.index) != sorted(expected.index):
            return np.inf, f"the labels {sorted(set(found.index) ^ set(expected.index))} are in only one fit"
        found = found.loc[expected.index]
    a, b = found.to_numpy(), expected.to_numpy()
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(np.abs(a - b) / np.maximum(np.abs(b), SMALL), nan=np.inf)
    gaps[(a == b) | (np.isnan(a) & np.isnan(b))] = 0
    if not gaps.any():
        return 0.0, ""
    worst = gaps.argmax()
    return gaps[worst], f"{a[worst]:.9g} for {b[worst]:.9g} at {expected.index[worst]!r}"


def tolerance(variant, name):
    return max([variant.tolerance, *(value for pattern, value in variant.rough.items() if matches([pattern], name))])


def check_invariance(model_class, variant, transformation, only=".*", excluding=()):
    """The transformation changes no answer, other than as it should. `only` and `excluding` are patterns of names."""
    faults = [
        f"{name}: {description}"
        for name, (gap, description) in sorted(differences(model_class, variant, transformation).items())
        if gap > tolerance(variant, name) and matches([only], name) and not matches(excluding, name)
    ]
    assert not faults, (
        f"{model_class.__name__}({variant.written!r}) changes under {transformation!r}. If an answer should move, "
        "give the variant's `units` or `inapplicable`, or say what it measures in tests/conformance/meanings.py.\n"
        + "\n".join(faults)
    )


def check_errors(model_class, variant):
    """Standard errors are finite and positive. Only a coefficient that is fixed at 0 or ±1 may have none."""
    numbers = answers(model_class, variant).numbers
    for name, errors in numbers.items():
        if meanings.is_error(name):
            estimates = numbers.get(name.removesuffix("bse").removesuffix("cov_params.") + "params")
            is_fixed = False if estimates is None else estimates.abs().round(10).isin([0, 1]) & (errors >= 0)
            assert (np.isfinite(errors) & ((errors > 0) | is_fixed)).all(), f"{name} is\n{errors}"


class FewClusters(Problem):
    def options(self):
        return self.variant.options | {"cluster": "eighth"}

    def recode(self, rows):
        return rows.assign(eighth=rows.index % 8)


def check_jackknife(model_class, variant):
    """The jackknife keeps the estimates, and its errors are near the sandwich's but not a multiple of them."""
    problem = FewClusters(variant)
    model = problem.model(model_class)
    try:
        jackknife = problem.fit(model, cov_type="jackknife")
    except ns.NonsepError as error:
        assert "jackknife" in str(error).lower(), f"The refusal does not name the jackknife: {error}"
        return
    sandwich = problem.fit(model, cov_type="cluster")
    assert jackknife.cov_type == "jackknife"
    np.testing.assert_allclose(jackknife.params, sandwich.params, atol=1e-9)
    ratios = (jackknife.bse / sandwich.bse)[sandwich.bse > 1e-9]
    assert np.ptp(ratios) > 1e-6 or len(ratios) == 1 and abs(ratios.iloc[0] - 1) > 1e-6, "It is the sandwich."
    assert np.isfinite(ratios).all() and 0.5 < ratios.median() < 3, f"Its errors over the sandwich's are\n{ratios}"


def check_bootstrap(model_class, variant):
    """The bootstrap keeps the estimates and gives other errors, or is refused."""
    results = answers(model_class, variant).results
    try:
        drawn = results.bootstrap(3, seed=0)
    except ns.NonsepError:
        return
    assert drawn.cov_type == "bootstrap"
    np.testing.assert_array_equal(drawn.params, results.params)
    ratios = (drawn.bse / results.bse)[results.bse > 1e-9]
    assert (np.isfinite(ratios) & (ratios > 0) & (ratios != 1)).all(), f"Its errors over the analytic are\n{ratios}"


def check_displays(model_class, variant):
    """Every summary has text, and in a thorough variant every plot runs."""
    problem = Problem(variant)
    for owner in owners(None, answers(model_class, variant).results).values():
        for name in members(owner):
            if name == "summary":
                assert str(call(owner, name, problem)).strip()
            elif name.startswith("plot") and variant.thorough:
                try:
                    assert call(owner, name, problem) is not None
                finally:
                    plt.close("all")


def check_without_data(model_class, variant):
    """After remove_data() and a pickle, the coefficients are as they were, and each member is too or is refused."""
    problem = Problem(variant)
    for original in owners(None, answers(model_class, variant).results).values():
        results = copy.copy(original)
        results.remove_data()
        results = cloudpickle.loads(cloudpickle.dumps(results))
        assert str(results.summary()) == str(original.summary())
        assert str(ns.summary_col([results])) == str(ns.summary_col([original]))
        pd.testing.assert_frame_equal(results.tidy(0.1), original.tidy(0.1))
        pd.testing.assert_frame_equal(results.wald_test_terms().table, original.wald_test_terms().table)
        for name in members(results):
            try:
                call(results, name, problem)
            except ns.NonsepError:
                continue
            except AttributeError:
                assert not hasattr(original, name), f"{name} does not say that the rows are gone."
            finally:
                plt.close("all")


def check_repair(model_class, variant):
    """In a thorough variant, repair() keeps the class and the sample, and a second call changes nothing."""
    if not variant.thorough:
        return
    results = answers(model_class, variant).results
    repaired = results.repair()
    assert type(repaired) is type(results) and repaired.nobs == results.nobs
    assert repaired.repairs.call.startswith(f"ns.{model_class.__name__}(")
    again = repaired.repair()
    assert not len(again.repairs) and again.params.equals(repaired.params)


CONTRACTS = {
    "errors": check_errors,
    "jackknife": check_jackknife,
    "bootstrap": check_bootstrap,
    "displays": check_displays,
    "repair": check_repair,
    "without data": check_without_data,
}


def contracts(variant):
    """The names of the contracts to check on a variant."""
    return list(CONTRACTS) if variant.fit is not None and not variant.only else []


def check_model(model_class, *variants, **options):
    """Run every check on a model, which need not be in the package.

    Each variant is a `Variant`, or a formula in the columns of `variant.sample` such as ``"y ~ t + {x}"``, for
    which `options` are further fields of `Variant`. The AssertionError lists every check that fails.
    """
    assert variants, "Give at least one formula."
    faults = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ns.NonsepWarning)
        for variant in variants:
            variant = Variant(variant, thorough=True, **options) if isinstance(variant, str) else variant
            answers(model_class, variant)
            runs = {name: (CONTRACTS[name],) for name in contracts(variant)}
            runs |= {name: (check_invariance, name) for name in transformations(variant)}
            for name, (check, *arguments) in runs.items():
                try:
                    check(model_class, variant, *arguments)
                except AssertionError as error:
                    faults.append(f"[{name}] {error}")
    assert not faults, "\n\n".join(faults)
