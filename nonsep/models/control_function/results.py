"""A fitted control-function model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.errors import Caution, IdentificationError, NonsepError, check_between, listing
from nonsep.formula.frame import Frame
from nonsep.formula.terms import ParsedTerm
from nonsep.inference.estimates import Estimates, Presentation
from nonsep.inference.hypothesis import HypothesisTest, tests_section, unless_unidentified
from nonsep.models.control_function import first_stage
from nonsep.models.control_function.first_stage import FirstStageResults, JointFirstStageResults
from nonsep.models.control_function.stages import FirstStages
from nonsep.models.gam import checks, effects, summary
from nonsep.models.gam.anova import anova
from nonsep.models.gam.queries import Query, numeric_regressor
from nonsep.models.gam.results import GAMResults
from nonsep.models.points import few_values, nudge, require_slope
from nonsep.report.table import Table
from nonsep.smoothing.design import Computed, Term


@dataclass(frozen=True, eq=False, repr=False)
class ControlFunctionResults(GAMResults):
    """What `ControlFunction.fit` returns. It has all that `GAMResults` has.

    `fittedvalues` and `predict` include the control functions, so new data need the instruments. `asf` gives
    the structural function without them.
    """

    _first: FirstStages | None
    _shared_notes: tuple[str, ...]  # on the sample, and so true of every fit on it

    @cached_property
    def first_stage(self) -> FirstStageResults | JointFirstStageResults | None:
        """The first stage as results of its own, with `diagnostics`. None if the fit has no first stage."""
        return first_stage.first_stage_of(self) if self._first else None

    def sate(self, at: Any = None, *, step: Any = 1, of: str | None = None, derivative: bool = False) -> Estimates:
        """The average effect for those who chose x: ATE(x) + Σⱼ E[γⱼ(v) | x]((x + step)ʲ − xʲ).

        Covariates that x is interacted with are averaged given x too. The arguments are those of `ate`.
        """
        query = self._query(at, step, of, derivative)
        title = f"Subpopulation average treatment effect of raising {query.change}"
        return self._effect("SATE", title, query, None, self._given(query))

    def sorting(self, at: Any = None, *, step: Any = 1, of: str | None = None, derivative: bool = False) -> Estimates:
        """The sorting effect, the part of the SATE that comes from the control functions. Arguments as for `ate`."""
        query = self._query(at, step, of, derivative)
        notes = query.notes + ("The formula has no sorting term such as cf(v):x, so this is zero by assumption.",) * (
            not self._sorting_terms
        )
        return self._effect(
            "Sorting effect",
            f"Sorting effect on raising {query.change}",
            replace(query, notes=notes),
            True,
            self._given(query),
        )

    def average_effect(self, *, step: float | None = None, of: str | None = None) -> Estimates:
        """One number: the mean over the sample of each person's effect, at their own value of the regressor.

        Parameters
        ----------
        step : float, optional
            The change in the regressor. By default the effect is the derivative, or for a regressor with two
            values, the slope between them.
        of : str, optional
            The column that changes. By default each endogenous regressor, one to a row.
        """
        names = [of] if of is not None else self._endogenous_columns or [self._default_regressor()]
        shifts, notes = {}, []
        for name in (numeric_regressor(name, self._spec, self._frame) for name in names):
            x = self._frame.columns[name].values
            if step is not None:
                size = check_between("step", step, -np.inf, np.inf)
                shifts[name] = [(1.0, 1, size), (-1.0, 1, 0.0)]
                if (beyond := np.mean((x + size > x.max()) | (x + size < x.min()))) > 0.05:
                    notes.append(Caution(f"That step takes {beyond:.0%} of people beyond the range of {name}."))
            elif (pair := few_values(x, 2)) is not None:
                shifts[name] = [(1 / np.ptp(pair), 0, pair[1]), (-1 / np.ptp(pair), 0, pair[0])]
            else:
                h = float(nudge({name: 1.0}, self._frame, {name: x.min()}))
                require_slope(self._spec, self._frame, name, h)
                shifts[name] = [(0.5 / h, 1, h), (-0.5 / h, 1, -h)]
        effect = effects.at_own_values(self._spec, self._regression, self._frame, shifts)
        title = "Average derivative" if step is None else f"Average effect of a step of {step:g}"
        return self._reported_effect(effect, pd.Index(names), Presentation("Average effect", title, tuple(notes)))

    def nested(self) -> dict[str, ControlFunctionResults]:
        """The models nested in this one, and itself, on the same sample and first stage.

        "Uncorrected" has no control function, "Additive" has ``cf(v)`` alone, and "Sorting", if the formula has
        terms such as ``cf(v):x``, is the whole. Bootstrapped results give fits with the same draws.
        """
        return dict(self._nested)

    def anova(self) -> Table:
        """The analysis of deviance of the `nested` fits."""
        return anova(replace(self, _draws=None).nested() if self._draws else self.nested())

    def test_endogeneity(self) -> HypothesisTest:
        """Test that every control function is zero."""
        controls = [i for i, term in enumerate(self._spec.terms) if term.source.is_control]
        if not controls:
            raise IdentificationError("This fit has no control function to test.")
        return self._test_terms(f"{self._subject} exogenous: the control functions are zero", controls)

    def test_sorting(self) -> HypothesisTest:
        """Test that the terms such as ``cf(v):x`` are zero. If the formula has none, they are added for the test."""
        if self._sorting_terms:
            return self._test_terms("No sorting: the effect does not vary with the residual", self._sorting_terms)
        owners = {name: e.expr for e in self._model._roles.endogenous for name in e.names}
        added = [
            ParsedTerm((owners[t.smooth.argument],), t.smooth)
            for t in self._terms
            if t.is_control and t.smooth and t.smooth.argument in owners
        ]
        if not added:
            raise IdentificationError("This fit has no sorting term to test. Add cf(v):x to the formula.")
        return self._with_terms([*self._terms, *added]).test_sorting()

    def test_linearity(self, *, of: str | None = None) -> HypothesisTest:
        """Test that g is linear: that the regressor's splines are straight, and its other nonlinear terms zero."""
        names = (
            {numeric_regressor(of, self._spec, self._frame)}
            if of
            else set(self._endogenous_columns or [self._default_regressor()])
        )
        own = [(i, t) for i, t in enumerate(self._spec.terms) if not t.source.is_control and t.inputs & names]
        splines = [i for i, term in own if term.smooth and term.basis.inputs & names]
        variables = self._model._vocabulary.variables
        bare = {i for i, term in own if all(variables[e].expression.column for e in term.source.regressors)}
        linear = frozenset().union(*(t.inputs for i, t in own if i in bare and len(t.parts) == 1))
        powers = [i for i, term in own if not term.smooth and i not in bare and term.inputs <= linear]
        if not splines + powers:
            name = min(names)
            raise IdentificationError(
                f"The formula has no curvature in {name} to test. Use s({name}), or {name} + I({name}**2)."
            )
        return self._test_terms(f"g is linear in {listing(sorted(names))}", splines + powers, skip=1)

    def test_overidentification(self) -> HypothesisTest:
        """Test that the instruments agree: that combinations of them which do not move x do not move y either."""
        if not self._first or not (surplus := self._first.pooled.surplus).size:
            raise IdentificationError("The test needs more excluded instruments than endogenous regressors.")
        design = self._first.pooled.design
        columns = Computed(surplus.shape[1], lambda rows: design.panel(rows).combine(surplus.T))
        larger = self._regression.extended(Term("", (columns,)), self._sampling.weights)
        null = "The instruments affect the outcome only through the endogenous regressors"
        return checks.test_last_term(
            larger, self._sampling, null, self._test_df, wald=surplus.shape[1] <= self._test_df / 20
        )

    def summary(self, alpha: float = 0.05) -> Table:
        """The fit as a `Table`: coefficients, smooth terms, first-stage strength, tests and notes."""
        tests = {
            "Exogeneity": unless_unidentified(self.test_endogeneity),
            "No sorting": unless_unidentified(self.test_sorting) if self._sorting_terms else None,
            "Linear g": unless_unidentified(self.test_linearity) if self._first else None,
            "Over-identifying restrictions": unless_unidentified(self.test_overidentification),
        }
        run = {name: test for name, test in tests.items() if test}
        sections, facts, notes = [tests_section(run, "Null hypothesis")] * bool(run), [], []
        if self._first:
            endogenous = self._model._roles.endogenous
            instruments = listing(dict.fromkeys(term.label for e in endogenous for term in e.excluded), 3)
            facts = [("Endogenous", listing(e.expr.label for e in endogenous))]
            facts += [("Instruments", instruments if len(instruments) < 30 else "see the notes")]
            sections.insert(0, first_stage.strength_section(self._first.diagnostics))
            notes = [
                f"{e.expr.label} is endogenous, and instrumented by {listing((t.label for t in e.excluded), 30)}."
                for e in endogenous
            ]
            notes += first_stage.stock_yogo_note(self._first.diagnostics)
        return summary.summarize(self, "Control Function Results", alpha, facts, sections, notes)

    @property
    def _terms(self) -> Sequence[ParsedTerm]:
        """The formula's terms that this fit has."""
        controls = {term.source for term in self._spec.terms if term.source.is_control}
        return [term for term in self._model._parsed.terms if not term.is_control or term in controls]

    def _with_terms(self, terms: Sequence[ParsedTerm]) -> ControlFunctionResults:
        fit = self._model._second_stage(terms, self._first, self._sampling, self._regression.method, self._shared_notes)
        return self._like_this(fit)

    @cached_property
    def _nested(self) -> dict[str, ControlFunctionResults]:
        terms = list(self._terms)
        plain = [term for term in terms if not term.is_control]
        if len(plain) == len(terms):
            return {"Uncorrected": self}
        additive = [term for term in terms if not term.is_control or not term.factors]
        if len(additive) == len(terms):
            return {"Uncorrected": self._with_terms(plain), "Additive": self}
        return {"Uncorrected": self._with_terms(plain), "Additive": self._with_terms(additive), "Sorting": self}

    @property
    def _sorting_terms(self) -> list[int]:
        return [i for i, term in enumerate(self._spec.terms) if term.source.is_control and term.source.factors]

    @property
    def _endogenous_columns(self) -> list[str]:
        return list(dict.fromkeys(name for e in self._model._roles.endogenous for name in sorted(e.columns)))

    @property
    def _subject(self) -> str:
        names = [regressor.expr.label for regressor in self._model._roles.endogenous]
        return f"{listing(names)} {'are' if len(names) > 1 else 'is'}" if names else "The regressors are"

    def _default_regressor(self) -> str:
        if len(names := self._endogenous_columns) > 1:
            raise NonsepError(
                f"{listing(names)} are endogenous. Say which changes with of=, or give at= as a frame and step= "
                "as a dict."
            )
        return names[0] if names else super()._default_regressor()

    def _given(self, query: Query) -> effects.Given:
        """Condition on the regressors that move, and on the other endogenous ones that the points set."""
        names = [name for name in query.points.columns if name in query.direction or name in self._endogenous_columns]
        return effects.given(*([frame.columns[name].values for name in names] for frame in (self._frame, query.points)))

    @property
    def _includes(self) -> str:
        return "the estimated first stage" if self._first else ""

    @property
    def _footer(self) -> dict[str, Any]:
        return {**super()._footer, **(first_stage.strength_footer(self._first.diagnostics) if self._first else {})}

    @property
    def _inputs(self) -> Iterable[str]:
        inputs = self._spec.inputs - self._regression.stages.keys()
        for regressor, stage in zip(self._model._roles.endogenous, self._model._stages, strict=True):
            inputs |= (
                (stage.spec.inputs | self._model._vocabulary.variables[regressor.expr].inputs) if self._first else set()
            )
        return inputs

    def _predict(self, frame: Frame) -> Array:
        model, residuals = self._model, {}
        for regressor, stage in zip(model._roles.endogenous if self._first else (), model._stages, strict=False):
            x = model._vocabulary.variables[regressor.expr].numbers(frame, "an endogenous regressor")
            residuals[regressor.key] = x - stage.spec.design(frame).predict(
                self._regression.stages[regressor.key].fit.coef
            )
        return super()._predict(frame.assign(residuals))
