"""The tables and figures of Rau (2013), on 1,230 American men. It writes rau.pdf in the current folder."""

import matplotlib.pyplot as plt
from paper import LABELS, Paper, load_men

import nonsep as ns

paper = Paper(
    "rau",
    "Returns to schooling with sorting, after Rau (2013)",
    r"""The sample is Heckman, Tobias and Vytlacil's (2003): 1,230 American men aged 26 to 34 in 1991. The uncorrected
model explains the log wage by a curve $g(x)$ in years of schooling, a curve $f(a)$ in age, and residence at 18.
Model~1 adds a control function $\lambda(v)$ of the first-stage residual $v$, and Model~2 also adds sorting,
$\gamma(v)x$. The instruments are the parents' schooling and the number of siblings. They are strong, but may well
affect wages directly, so read the results as an illustration. Tables and figures carry the numbers of their analogues
in Rau's paper. Bands are pointwise 95\% confidence intervals, and a histogram along an axis shows where the data
lie.""",
)
men = load_men().assign(dropout=lambda d: (d.educ < 12).astype(int))
SCHOOLING, RETURN, RESIDUAL = LABELS["educ"], "Return to one more year", "First-stage residual"

# Figures 1 to 3: how schooling moves with an instrument.
for number, outcome, name in [
    ("1", "educ", SCHOOLING),
    ("2", "dropout", "Share without high school"),
    ("3", "college", "Share with some college"),
]:
    figure, ax = plt.subplots()
    family = "gaussian" if outcome == "educ" else "logit"
    for region, south in {"South": 1, "Other regions": 0}.items():
        fit = ns.GAM(f"{outcome} ~ s(fatheduc, k=5)", men, subset=men.south18 == south, family=family).fit()
        fit.asf({"fatheduc": range(6, 19)}).plot(ax, label=region)
    ax.set(xlabel=LABELS["fatheduc"], ylabel=name)
    paper.add_figure(number, figure, f"{name}, by father's schooling and region at 18")

formula = """
    lwage ~ s(educ) + s(age) + south18 + urban18 + cf(v) + cf(v):educ
          | educ ~ motheduc + fatheduc + sibs
"""
res = ns.ControlFunction(formula, men).fit(method="reml")
nested = res.nested()
models = {"Uncorrected": nested["Uncorrected"], "Model 1": nested["Additive"], "Model 2": res}
years = range(8, 18)

first_stage = ns.summary_col(
    {SCHOOLING: res.first_stage},
    labels=LABELS,
    order=["motheduc", "fatheduc", "sibs", "south18", "urban18", "s(age)"],
    wide=True,
)
paper.add_table("2", first_stage, "The first-stage regression")
paper.add_table("4", ns.anova(models), "Analysis of deviance for the nested models", wide=True)

symbols = {"s(educ)": "$g(x)$", "s(age)": "$f(a)$", "cf(v)": r"$\lambda(v)$", "cf(v):educ": r"$\gamma(v)$"}
figure = res.plot(labels=LABELS | {"v": RESIDUAL} | {term: ns.Latex(symbol) for term, symbol in symbols.items()})
figure.set_size_inches(6.5, 4)
paper.add_figure("4", figure, "The estimated functions of Model 2", wide=True)

figure, ax = plt.subplots()
for name, fit in models.items():
    fit.ate(years).plot(ax, label=name, band=fit is res)
ax.set(xlabel=SCHOOLING, ylabel=RETURN)
paper.add_figure("5", figure, r"The ATE, \mbox{$g(x + 1) - g(x)$}, in the three models, with the band of Model 2")

columns = {name: [fit.ate(years), fit.average_effect(step=1)] for name, fit in models.items()}
for name in ["Model 1", "Model 2"]:
    columns[name] += [models[name].test_endogeneity(), models[name].test_overidentification()]
columns["Model 2"].append(res.test_sorting())
returns = ns.summary_col(columns, labels=LABELS, wide=True, stars=False)
paper.add_table("5", returns, "Returns to one more year of schooling (ATE)", wide=True)

figure, ax = plt.subplots()
(res.ate(years) - models["Uncorrected"].ate(years)).plot(ax)
ax.set(xlabel=SCHOOLING, ylabel="Difference in the ATE")
paper.add_figure("6", figure, "The ATE of Model 2, less that of the uncorrected model")

figure, ax = plt.subplots()
res.ate(years).plot(ax, label="ATE")
res.sate(years).plot(ax, label="SATE")
ax.set(xlabel=SCHOOLING, ylabel=RETURN)
paper.add_figure("7", figure, "Returns in Model 2, for everyone (ATE) and for those who chose that schooling (SATE)")

figure, ax = plt.subplots()
res.sorting(years).plot(ax)
ax.set(xlabel=SCHOOLING, ylabel="Sorting effect")
paper.add_figure("8", figure, r"The effect of sorting, $E[\gamma(v) \mid x]$, which is the SATE less the ATE")

print(returns, res.check(), sep="\n\n")
paper.write()
