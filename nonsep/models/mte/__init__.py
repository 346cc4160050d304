"""Marginal treatment effects and policy effects (Carneiro, Heckman and Vytlacil 2001). See docs/math/mte.md.

Throughout, "the score" is the propensity score P, u is the resistance to treatment, and an "arm" is the treated or the
untreated. "The paper" is the one cited above. The modules follow the order of the analysis:

- model and options read the call, and layout, curves, parts, modifiers and tails say what the regressors are.
- estimator, local_polynomial and normal fit the outcomes, and fit holds what they find.
- weighting, population and estimands define treatment parameters as weighted averages of the MTE.
- effects, responses and weights turn those into tables and curves, which results gives to the user.
"""
