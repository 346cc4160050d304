"""LaTeX for the Greek letters and the signs that pdflatex cannot read as Unicode, and a test for what is left."""

from __future__ import annotations

import re
import unicodedata

from nonsep.report.cells import DAGGER
from nonsep.report.letters import letter_to_latex

# LaTeX's names for the lowercase Greek letters are listed in Unicode's order. Omicron has none, and is written as o.
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau upsilon "
    "phi chi psi omega"
)

# Each sign is followed by its name in LaTeX's math mode.
_SIGN_NAMES = (
    "Γ Gamma Δ Delta Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Υ Upsilon Φ Phi Ψ Psi Ω Omega ∆ Delta ϵ epsilon ϑ vartheta "
    "ϕ phi ϖ varpi ϱ varrho ≤ leq ≥ geq ≠ neq ≈ approx ≃ simeq ≅ cong ≡ equiv ∼ sim ∝ propto « ll » gg ≪ ll ≫ gg "
    "∞ infty ∂ partial ∇ nabla ∑ sum ∏ prod ∫ int √ surd ∈ in ∉ notin ⊂ subset ⊆ subseteq ∩ cap ∪ cup ∅ emptyset "
    "∀ forall ∃ exists ∧ wedge ∨ vee ⊥ perp ∣ mid ∓ mp ⋅ cdot ∙ cdot ∗ ast ∘ circ ⊗ otimes ⇒ Rightarrow "
    "⇐ Leftarrow ⇔ Leftrightarrow ↔ leftrightarrow ℓ ell ✓ surd × times"
)

# Each of these characters is set in math mode as shown.
_MATH = {
    **{chr(ord("α") + i): name if name == "o" else f"\\{name}" for i, name in enumerate(_GREEK_NAMES.split())},
    **{sign: f"\\{name}" for sign, name in re.findall(r"(\S) (\w+) ?", _SIGN_NAMES)},
    # These Greek capitals have no names, because they look like Latin ones.
    **{greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)},
    **{low: f"_{plain}" for low, plain in zip("₀₁₂₃₄₅₆₇₈₉₊₋ᵢⱼₖₙₜ", "0123456789+-ijknt", strict=True)},
    **{high: f"^{plain}" for high, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿ", "0123456789+-n", strict=True)},
    "−": "-",
    "′": "'",
    "″": "''",
    DAGGER: r"^\dagger",
}

# Each of these combining marks is set over a symbol by the given accent of math mode.
_MATH_ACCENTS = {
    "\N{COMBINING CIRCUMFLEX ACCENT}": "hat",
    "\N{COMBINING MACRON}": "bar",
    "\N{COMBINING OVERLINE}": "bar",
    "\N{COMBINING TILDE}": "tilde",
    "\N{COMBINING DOT ABOVE}": "dot",
    "\N{COMBINING ACUTE ACCENT}": "acute",
}

# These are in LaTeX's font encoding T1 but not in its default one, so each is borrowed from there.
_T1_NAMES = {"ð": "dh", "þ": "th", "Þ": "TH", "ŋ": "ng", "Ŋ": "NG", "„": "quotedblbase", "‚": "quotesinglbase"}

# pdflatex reads ASCII, most of the Latin letters below U+0180, and a few signs. This matches any other character.
_UNREADABLE = re.compile(r"[^\x00-\u017f–—‘’“”†‡•…‰€™←↑→↓]|[ĦħĸĿŀŉŦŧſ]")


def symbol_to_latex(symbol: str) -> str:
    """Return LaTeX for one character with any combining marks, or the symbol itself if it needs none or has none."""
    if symbol in _MATH:
        return f"${_MATH[symbol]}$"
    if symbol in _T1_NAMES:
        return rf"\UseTextSymbol{{T1}}{{\{_T1_NAMES[symbol]}}}"
    letter = letter_to_latex(symbol) if len(symbol) == 1 else symbol
    if not _UNREADABLE.search(letter):
        return letter
    # This also turns the styled letters of mathematics into plain ones.
    base, *marks = list(unicodedata.normalize("NFKD", symbol))
    math = base if base.isascii() and base.isalpha() else _MATH.get(base)
    if math is None or not set(marks) <= _MATH_ACCENTS.keys():
        return symbol
    for mark in marks:
        math = rf"\{_MATH_ACCENTS[mark]}{{{math}}}"
    return f"${math}$"


def unreadable_characters(latex: str) -> list[str]:
    """Return the distinct characters in some LaTeX that would stop pdflatex."""
    return list(dict.fromkeys(_UNREADABLE.findall(latex)))
