"""Numbering a long column of a few short labels, such as sexes or regions, without hashing every row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nonsep._typing import Array

FEWEST_ROWS, CHUNK, SAMPLED = 100_000, 16_000, 1000
MOST_LABELS = 8  # beyond which hashing is quicker
LONGEST_LABEL = 12  # bytes, that Arrow's view of a string holds in itself


def coded_labels(series: pd.Series) -> tuple[Array, pd.Index] | None:
    """Codes into the sorted labels. None unless Arrow holds the text, and a sample of the rows shows every label."""
    if len(series) < FEWEST_ROWS or getattr(series.dtype, "storage", None) != "pyarrow":
        return None
    import pyarrow as pa

    text = pa.array(series.array)
    is_text = pa.types.is_string(text.type) or pa.types.is_large_string(text.type)
    if not is_text or text.null_count or int(pa.__version__.split(".")[0]) < 18:
        return None
    labels = sorted(series.iloc[:: len(series) // SAMPLED].unique())
    if len(labels) > MOST_LABELS or max(len(label.encode()) for label in labels) > LONGEST_LABEL:
        return None
    known, codes = _words(pa.array(labels)), np.zeros(len(text), dtype=np.int8)
    for start in range(0, len(text), CHUNK):
        words, own, found = _words(text.slice(start, CHUNK)).T.copy(), codes[start : start + CHUNK], 0
        for code, (first, second) in enumerate(known):
            is_it = (words[0] == first) & (words[1] == second)
            own += is_it * np.int8(code)
            found += int(np.count_nonzero(is_it))
        if found < len(own):
            return None
    return codes, pd.Index(labels, dtype=object)


def _words(text: Any) -> Array:
    """Two numbers for each string. They hold its length and, if it is short, its bytes with zeros after them."""
    import pyarrow as pa

    whole = pa.concat_arrays(text.chunks if isinstance(text, pa.ChunkedArray) else [text])  # a slice casts slowly
    views = whole.cast(pa.string_view())
    return np.frombuffer(views.buffers()[1], np.uint64, 2 * len(views), 16 * views.offset).reshape(-1, 2)
