"""The base class of `GAM` and `ControlFunction`."""

from __future__ import annotations

from typing import Any, TypeVar

from nonsep.arguments import checked
from nonsep.models.base.call import write_arguments
from nonsep.models.base.model import Model
from nonsep.models.gam.family import family_suggestions, match_to_outcome, read_family
from nonsep.models.gam.fit import GAMFit

M = TypeVar("M", bound="AdditiveModel")
F = TypeVar("F", bound=GAMFit)


class AdditiveModel(Model):
    """A model whose outcome depends on a sum of terms, either directly or through the link of a family."""

    _allowed_roles = ("offset",)
    _has_hat_values = True

    @checked
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        subset: Any = None,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
    ) -> None:
        given, family = family, read_family(family)
        self._outcome_range = family.range if family else None
        super().__init__(
            formula, data, subset=subset, weights=weights, cluster=cluster, missing=missing, singletons=singletons
        )
        if family:
            self._arguments |= write_arguments(family=given)
        self._family = match_to_outcome(family, self._previewed_y, self._outcome_name, self._sample)

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        *,
        family: Any = "gaussian",
        subset: Any = None,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
    ) -> M:
        """Create the model, just as calling the class does. This is for those used to statsmodels.

        Parameters
        ----------
        formula, data, family, subset, weights, cluster, missing, singletons
            As for the class.

        Returns
        -------
        GAM or ControlFunction
        """
        return cls(
            formula,
            data,
            family=family,
            subset=subset,
            weights=weights,
            cluster=cluster,
            missing=missing,
            singletons=singletons,
        )

    def _with_family_suggestion(self, fit: F) -> F:
        """Return the fit, with a note that suggests a family if it is Gaussian and predicts impossible outcomes."""
        notes = [] if self._family else family_suggestions(fit.regression, fit.data, self._outcome_name)
        return fit.with_notes((*fit.notes, *notes)) if notes else fit
