"""Fitted values and prediction, for results with one outcome."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array
from nonsep.formula.columns import Source
from nonsep.formula.frame import Frame, complete_rows, read_frame
from nonsep.models.results import Results


class Predicting(Results):
    """Results that have a fitted value for each row."""

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted values, under the labels of the rows used."""
        return self._by_row(self._fitted)

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`."""
        return self._by_row(self._model._y - self._fitted)

    def predict(self, data: Any = None) -> pd.Series:
        """What `fittedvalues` would be for new rows. A row with a missing value stays in place, as NaN."""
        if data is None:
            return self.fittedvalues
        source = Source(data)
        frame = read_frame(source, self._inputs)
        complete = complete_rows(frame.columns.values(), frame.n)
        predicted = np.full(frame.n, np.nan)
        if complete.any():
            predicted[complete] = self._predict(frame.take(complete))
        return pd.Series(predicted, source.index)

    @property
    @abstractmethod
    def _fitted(self) -> Array: ...

    @property
    @abstractmethod
    def _inputs(self) -> Iterable[str]:
        """The columns that prediction needs."""

    @abstractmethod
    def _predict(self, frame: Frame) -> Array: ...

    def _by_row(self, values: Array) -> pd.Series:
        return pd.Series(values, self._model._sample.index, copy=True)
