"""Find the public members of a model and of its results, call them, and keep the numbers that they give."""

import inspect
import re
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pandas as pd

import nonsep as ns

# The members that give no numbers to compare, and why.
EXEMPT = {
    r"plot\w*|summary": "It shows numbers that other members give. Another check runs it.",
    r"formula|endog_names|exog_names|notes|cov_type": "It is text.",
    r"fit|from_formula|model|first_stage": "It leads to an object whose members are called.",
    r"exog|design_matrix": "It has a column for each level or basis function. Its product with coefficients is tested.",
    r"remove_data": "It changes the results. Another check runs it on a copy.",
    r"bootstrap": "Its draws depend on the order of the rows. Another check runs it.",
    r"repairs?": "It makes another fit, by the public call. Another check runs it.",
}
# Only thorough variants call these, and the methods of the model itself.
SLOW = r"check|check_basis|anova|nested|linear_iv|returns_cdf|returns_quantiles|participation|test_index_sufficiency"
# These repeat other answers, or follow from them in one way for all variants, so only thorough ones call them.
DERIVED = (
    r"(first_stage\.)?(conf_int|tvalues|pvalues|f_test|wald_test|wald_test_terms|tidy|glance)"
    r"|first_stage\.(predict|t_test|cov_params)"
)
# The columns of tables that are not compared, and why.
IGNORED_COLUMNS = {
    "sp": "The criterion is flat in a large smoothing parameter. The edf is compared.",
    "before|after|std_err_after": "Each row of check() has the units of another effect. The ratio is compared.",
}
# The members whose meanings broom's columns have. The other columns follow from these.
BROOM_NAMES = {"estimate": "params", "std.error": "bse", "r.squared": "rsquared", "logLik": "llf", "nobs": "nobs"}
UNLABELLED = pd.Index([""])


def curve(problem, results):
    return {"at": problem.values("t", [-1, 0.5]), "of": "t"}


def step(problem, results):
    return {"step": problem.unit("t"), "of": "t"}


def effect(problem, results):
    return curve(problem, results) | step(problem, results)


def restriction(problem, results):
    labels = results.params.index
    slope = max((label for label in labels if label.split(".")[-1] == problem.rename("x")), default=max(labels))
    return {"r_matrix": np.array([labels == slope], float)}


def smooth_term(problem, results):
    written = re.search(r"\bs\((\w+)", problem.variant.formula)
    return {"term": f"s({written[1] if written else 't'})"}


def equation(problem, results):
    return {"name": results.params.index[-1].split(".")[0]}


# The arguments of the methods that need some, or whose defaults are in the data's units. A function gives them for a
# transformed problem. Text names the columns as the sample does.
ARGUMENTS = {
    "asf": curve,
    "ate": effect,
    "sate": effect,
    "sorting": effect,
    "average_effect": step,
    "curve": lambda problem, results: {"of": "x", "at": problem.values("x", [-1, 0.5])},
    "smooth": lambda problem, results: smooth_term(problem, results) | {"at": problem.values("t", [-1, 0.5])},
    "test_smooth": smooth_term,
    "t_test": restriction,
    "f_test": restriction,
    "wald_test": restriction,
    "equation": equation,
    "late": {"u0": 0.2, "u1": 0.6},
    "weights": {"u": [0.2, 0.5, 0.8]},
    "prte": lambda problem, results: {"policy": problem.recode(problem.rows.assign(z=problem.rows["z"] + 0.5))},
    "predict": lambda problem, results: {"data": problem.data},
    "test_index_sufficiency": {"by": "dummy"},
    "returns_cdf": lambda problem, results: {"at": problem.unit("y") * np.array([-0.5, 0.5])},
}


@dataclass
class Answers:
    """The numbers by answer, such as "effects.bse", the members that were refused, and the fit."""

    numbers: dict[str, pd.Series] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)
    results: object = None


def models():
    """The exported classes that can be fitted."""
    exported = {name: getattr(ns, name) for name in ns.__all__}
    return {name: value for name, value in exported.items() if inspect.isclass(value) and hasattr(value, "fit")}


def owners(model, results):
    """The objects whose members are called, by the prefix of their answers."""
    found = {"model.": model, "": results, "first_stage.": getattr(results, "first_stage", None)}
    return {prefix: owner for prefix, owner in found.items() if owner is not None}


def members(owner):
    return [name for name in dir(owner) if not name.startswith("_")]


def matches(patterns, name):
    return any(re.fullmatch(pattern, name) for pattern in patterns)


def is_wanted(problem, prefix, name):
    variant = problem.variant
    if matches(EXEMPT, name) or matches([variant.skipping, problem.skipping], prefix + name):
        return False
    if variant.only:
        return matches([variant.only], prefix + name)
    return variant.thorough or not (prefix == "model." or matches([SLOW], name) or matches([DERIVED], prefix + name))


def call(owner, name, problem):
    """The value of a property, or of a method with its arguments from the tables."""
    member = getattr(owner, name)
    if not inspect.isroutine(member):
        return member
    given = problem.variant.arguments.get(name, ARGUMENTS.get(name, {}))
    given = given(problem, owner) if callable(given) else given
    parameters = inspect.signature(member).parameters
    named = [p for p in parameters.values() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    missing = [p.name for p in named if p.default is p.empty and p.name not in given]
    assert not missing, (
        f"{type(owner).__name__}.{name}() needs {', '.join(missing)}. Add its arguments to ARGUMENTS in "
        "tests/conformance/answers.py or to the variant's `arguments`, or its name to EXEMPT with a reason."
    )
    return member(**{key: problem.rename(value) for key, value in given.items() if key in parameters})


def ask(model_class, problem):
    """Fit the problem, and call every member that its variant wants."""
    model = problem.model(model_class)
    answers = Answers(results=None if problem.variant.fit is None else problem.fit(model))
    for prefix, owner in owners(model, answers.results).items():
        for name in members(owner):
            if not is_wanted(problem, prefix, name):
                continue
            try:
                value = call(owner, name, problem)
                answers.numbers.update(numbers(prefix + name, value, problem))
            except ns.NonsepError as error:
                answers.refusals[prefix + name] = str(error)
            except AttributeError as error:  # A property that does not apply to this fit says so in this way.
                if not isinstance(inspect.getattr_static(owner, name), property) or "has no attribute" in str(error):
                    raise
                answers.refusals[prefix + name] = str(error)
    return answers


def numbers(name, value, problem):
    """Each series of numbers in a value, with a name that extends the member's."""
    if value is None or isinstance(value, str):
        return
    if isinstance(value, Real | np.bool_):
        yield name, pd.Series([float(value)], UNLABELLED)
    elif isinstance(value, pd.Series | np.ndarray):
        yield name, labelled(pd.Series(value), problem)
    elif name.endswith("cov_params"):
        errors = np.sqrt(np.diag(value))
        with np.errstate(invalid="ignore", divide="ignore"):
            correlations = value.to_numpy() / np.outer(errors, errors)
        labels = [problem.original_label(label) for label in value.index]
        pairs = [f"{a}, {b}" for a in labels for b in labels]
        yield f"{name}.bse", labelled(pd.Series(errors, value.index), problem)
        yield f"{name}.correlation", pd.Series(correlations.ravel(), pairs)
    else:
        for part, content in parts(name, value).items():
            yield from numbers(f"{name}.{problem.original_label(part)}", content, problem)


def parts(name, value):
    if name.endswith(("tidy", "glance")):
        columns = value.set_index("term") if "term" in value else value.iloc[0]
        return {BROOM_NAMES[key]: column for key, column in columns.items() if key in BROOM_NAMES}
    if isinstance(value, ns.Table):
        value = value.to_frame()
    if isinstance(value, pd.DataFrame):
        columns = {text(key): column for key, column in value.items() if not matches(IGNORED_COLUMNS, text(key))}
        return {key: column for key, column in columns.items() if pd.api.types.is_numeric_dtype(column)}
    if isinstance(value, dict):
        return value
    if isinstance(value, tuple | list):
        return {str(position): item for position, item in enumerate(value)}
    if isinstance(value, ns.Bounds):
        return {**value.summary_frame(), "pvalue": value.test_restrictions().pvalue}
    for attributes in (("params", "bse"), ("predicted_mean", "se_mean"), ("statistic", "pvalue", "df")):
        if all(hasattr(value, attribute) for attribute in attributes):
            found = (*attributes, "intervals") if hasattr(value, "intervals") else attributes
            return {attribute: getattr(value, attribute) for attribute in found}
    raise AssertionError(
        f"{name} gives a {type(value).__name__}. Teach parts() in tests/conformance/answers.py to read its numbers, "
        "or add its name to EXEMPT with a reason."
    )


def text(label):
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def labelled(series, problem):
    """The numbers under the labels that they would have in the original problem. A curve's points go by position."""
    values = series.to_numpy(float)
    if len(series) == len(problem.rows):
        rows, first = np.unique(problem.rows.index, return_index=True)
        return pd.Series(values[first], rows)
    if series.index.name in problem.groups:
        return pd.Series(values, [problem.original_level(series.index.name, level) for level in series.index])
    if pd.api.types.is_numeric_dtype(series.index):
        return pd.Series(values, [f"point {position}" for position in range(len(series))])
    return pd.Series(values, [problem.original_label(text(label)) for label in series.index])
