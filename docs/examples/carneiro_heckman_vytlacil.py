"""The tables and figures of Carneiro, Heckman and Vytlacil (2001), on 1,230 American men.

It writes carneiro_heckman_vytlacil.pdf in the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np
from paper import LABELS, Paper, load_men

import nonsep as ns

paper = Paper(
    "carneiro_heckman_vytlacil",
    r"Returns to college when they vary among people,\\after Carneiro, Heckman and Vytlacil (2001)",
    r"""Table~2 and Figures~1A and~1B use a simulation of the paper's Roy model. The rest use Heckman, Tobias and
Vytlacil's (2003) sample of 1,230 American men aged 26 to 34 in 1991. The treatment is any college, and the outcome is
the log hourly wage, given age and residence at 18. The instruments are family background and tuition, as in the
paper. Family background may well affect wages directly, so read the results as an illustration. Tuition does not
predict attendance here, so the policies change mothers' schooling in its place. Tables and figures carry the numbers
of their analogues in the paper. Bands are pointwise 95\% confidence intervals, and hatching marks values outside the
common support of the propensity score.""",
)
RESISTANCE = "Resistance to college, $u$"


def add_weights(number: str, fit: ns.MTEResults, caption: str, parameters: list[str], **options: object) -> None:
    """Add a figure of the MTE over the weights that some parameters and policies put on it."""
    figure, ax = plt.subplots()
    fit.plot_weights(ax, parameters=parameters, mte=True, **options)
    ax.set(xlabel=RESISTANCE)
    paper.add_figure(number, figure, caption)


# The Roy example, in which the truth is known.
roy = ns.datasets.roy_example(50_000, seed=0)
roy_fit = ns.MTE(roy.formula, roy.data).fit(method="two-step")
rows = ["OLS", "TT", "TUT", "ATE", "sorting_gain", "selection_bias", "IV"]
truth = ", ".join(f"{roy.effects[row]:.4f}" for row in rows)
table = ns.summary_col({"Normal model": roy_fit.effects()[rows]}, wide=True, stars=False, footer=False)
paper.add_table(
    "2",
    table,
    "The Roy example",
    notes=f"The sample has {len(roy.data):,} rows. The true values are, in order, {truth}.",
)
add_weights("1A", roy_fit, "The Roy example: the MTE and the weights of the treatment effects", ["ATE", "TT", "TUT"])
add_weights("1B", roy_fit, "The Roy example: the MTE and the weights of IV and OLS", ["IV", "OLS"])

# The paper's baseline is local IV without interactions.
men = load_men()
formula = "lwage ~ age + south18 + urban18 | college ~ motheduc + fatheduc + brkhme14 + sibs + tuit17"
model = ns.MTE(formula, men)
res = model.fit(method="local", interactions=False)
both_arms = model.fit(method="local", interactions=False, approach="separate")

mean = men.motheduc.mean()
policies = {
    "Policy I": lambda d: d.assign(motheduc=mean + 2 * (d.motheduc - mean)),
    "Policy II": lambda d: d.assign(motheduc=mean),
    "Policy III": lambda d: d.assign(motheduc=d.motheduc + 1),
}


def estimate_returns(fit: ns.MTEResults) -> list[ns.Estimates | ns.HypothesisTest]:
    """Return the rows of the paper's Table 3, and the test that the MTE is flat."""
    effects = fit.effects()
    return [
        effects[["OLS", "TT", "ATE", "sorting_gain", "selection_bias", "IV"]],
        fit.prte(policies["Policy III"]).rename({"PRTE": "Policy III"}),
        fit.mprte("motheduc").rename({"MPRTE": "Marginal person"}),
        fit.test_linearity(),
    ]


variants = {
    "Flexible link": model.fit(method="local", interactions=False, choice="klein-spady"),
    "No dropouts": ns.MTE(formula, men, subset=men.educ >= 12).fit(method="local", interactions=False),
    "Given ability": ns.MTE(formula.replace("age +", "age + abil +"), men).fit(method="local", interactions=False),
}
columns = {name: estimate_returns(fit) for name, fit in {"Baseline": res, **variants}.items()}
extra_years = men.educ[men.college == 1].mean() - men.educ[men.college == 0].mean()
per_year = [estimates / extra_years for estimates in columns["Baseline"][:-1]]
returns = ns.summary_col({"Per year": per_year, **columns}, stars=False)
notes = (
    f"Per year is the baseline divided by {extra_years:.1f}, the gap in mean years of schooling. "
    "Policy III gives every mother one more year of schooling. "
    "The last three columns use Klein and Spady's link, leave out high-school dropouts, and control for a test score."
)
paper.add_table("3", returns, "Returns to college, by local IV without interactions", notes, wide=True)

figure, ax = plt.subplots()
res.expected_outcome().plot(ax)
ax.set(xlabel="Propensity score", ylabel=LABELS["lwage"])
paper.add_figure("2", figure, "The mean log wage, given the propensity score")

figure, ax = plt.subplots()
res.mte().plot(ax)
ax.set(xlabel=RESISTANCE)
paper.add_figure("3", figure, "The marginal treatment effect (MTE) of college on the log wage")

add_weights(
    "4", both_arms, "The weights of IV and OLS. These need a fit to each arm, whose MTE is shown", ["IV", "OLS"]
)
add_weights("5", res, "The MTE and the weights of IV, TT and ATE", ["IV", "TT", "ATE"])
caption = "The MTE and the weights of IV and of Policy III, which gives every mother one more year of schooling"
add_weights("6", res, caption, ["IV"], policy={"Policy III": policies["Policy III"]})
caption = """The MTE and the weights of three policies. Policy I doubles the spread of mothers' schooling, and Policy II
removes it. Both move men into and out of college, so the weights are per person, and not per net entrant"""
add_weights("7", res, caption, [], policy=policies, per="person")

# The appendices.
described = [column for column in LABELS if column != "college"]
paper.add_table("A-1", model.describe(described, labels=LABELS), "Sample statistics")
effects_on_choice = ns.summary_col({"College": res.first_stage.marginal_effects(dummy=True)}, labels=LABELS, wide=True)
paper.add_table("B-1", effects_on_choice, "Average marginal effects in the probit")
slopes = ns.summary_col({LABELS["lwage"]: res.equation("untreated")}, labels=LABELS, drop=["Intercept"], wide=True)
paper.add_table("B-2", slopes, "Coefficients of the wage equation")

tests = {LABELS[column]: res.test_index_sufficiency(column) for column in ["brkhme14", "motheduc", "fatheduc"]}
labels = {test.name: variable for variable, test in tests.items()}
sufficiency = ns.summary_col({"Index sufficiency": list(tests.values())}, labels=labels, stars=False, wide=True)
notes = "The null hypothesis is that, given the propensity score, the variable does not shift wages."
paper.add_table("B-3", sufficiency, "Tests of index sufficiency", notes)
paper.add_table("B-4", res.test_monotonicity(), "Test of monotonicity")

figure, ax = plt.subplots()
res.plot_propensity(ax)
paper.add_figure("B1", figure, "The distribution of the propensity score")

details = res.test_monotonicity(p=np.linspace(0.1, 0.9, 81)).details
for number, arm, share, sign in [("B2", "treated", "D", "positive"), ("B3", "untreated", "(1 - D)", "negative")]:
    slope = details[f"slope_{arm}"]
    margin = 1.96 * slope / details[f"t_{arm}"]
    figure, ax = plt.subplots()
    ax.fill_between(slope.index, slope - margin, slope + margin, color="0.85", linewidth=0)
    ax.plot(slope, color="black")
    ax.axhline(0, color="0.5", linewidth=0.5)
    ax.set(xlabel="Propensity score", ylabel="Slope")
    ax.spines[["top", "right"]].set_visible(False)
    paper.add_figure(number, figure, rf"The slope of \mbox{{$E[{share}(Y - \min Y) \mid P]$}}, which should be {sign}")

print(returns, res.check(), sep="\n\n")
paper.write()
