"""A formula that is written out reads as the same formula."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nonsep.formula.grammar import parse
from nonsep.formula.writing import write_formula

ATOMS = ["a", "`my var`", "log(b)", "I(a^2)", "{a + b}", "C(g, Treatment('x y'))", "np.exp(`x %`)", "é", "Q('a b')"]
SMOOTHS = ["s(c, k=5)", "s(`my c`, by=g)", "te(c, e, k=[3, 4])", "cf(v, degree=1):a", "s(e, knots=mine):b"]
ROLES = ["common(h:a)", "sector1(i + s(j))", "outcome_only(fe(firm))", "fe(state:year)", "offset(log(n) - 1)"]
INSTRUMENTS = ["z", "z * a", "loo(judge:year, leave=person)", "s(loo(`the judge`), k=4)", "C(q)", "1"]


def labelled(formula):
    terms = {(term.label, term) for term in (*formula.terms, *formula.fixed_effects)}
    stages = [(stage.endogenous, {(term.label, term) for term in stage.terms}) for stage in formula.stages]
    return formula.outcome, formula.outcome.label, formula.intercept, terms, stages


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from(["y", "log(`the y`)", "I(y / n)"]),
    st.lists(st.sampled_from(ATOMS + SMOOTHS + ROLES), min_size=1, max_size=5, unique=True),
    st.sampled_from(["", " - 1"]),
    st.sampled_from(["", " | {}", " | d ~ {}", " | log(d) + t ~ {}"]),
    st.sampled_from(INSTRUMENTS),
)
def test_writing_and_reading_again_keeps_every_term_and_label(outcome, terms, intercept, stage, instrument):
    formula = parse(f"{outcome} ~ {' + '.join(terms)}{intercept}{stage.format(instrument)}")
    assert labelled(parse(write_formula(formula))) == labelled(formula)


@pytest.mark.parametrize("text", ["y ~ a + s(x, k=5) + cf(v) | x ~ z", "y ~ common(w) + fe(g) | d ~ loo(judge)"])
def test_a_plain_formula_is_written_as_it_was_typed(text):
    assert write_formula(parse(text)) == text
