"""Tables for LaTeX, in the style of booktabs."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_ESCAPES = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    # After \\ or a rule, a bracket or a star would be read as its argument.
    **{letter: f"{{{letter}}}" for letter in "[]*"},
    **{letter: f"${letter}$" for letter in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "²": "$^2$",
    "×": r"$\times$",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
}
# TeX has no command for the Greek letters that look like Latin ones.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_ESCAPES |= {
    letter: f"$\\{name if letter.islower() else name.title()}$"
    for letter in _GREEK
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}


class Number(str):
    """A cell of figures. Its hyphens are minus signs."""


class Best(Number):
    """A figure that is set in bold."""


def escaped(text: str) -> str:
    r"""Text that LaTeX prints as it is.

    >>> print(escaped("50% of σ_r & more"))
    50\% of $\sigma$\_r \& more
    """
    letters = unicodedata.normalize("NFC", text)
    plain = "".join(_ESCAPES.get(c, c if c.isprintable() else " ") for c in letters)
    return re.sub("-(?=-)", "-{}", plain)  # Two would become one dash.


def booktabs(header: Sequence[str], blocks: Iterable[Sequence[Sequence[str]]]) -> str:
    """A ``tabular`` with a rule above each block of lines."""
    blocks = list(blocks)
    columns = zip(*(line for block in blocks for line in block), strict=True)
    sides = "".join("lr"[any(isinstance(cell, Number) for cell in own)] for own in columns)
    lines = [r"% Needs \usepackage{booktabs}.", rf"\begin{{tabular}}{{{sides}}}"]
    lines += [r"\toprule", _line(header)]
    for block in blocks:
        lines += [r"\midrule", *map(_line, block)]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _line(cells: Sequence[str]) -> str:
    return " & ".join(map(_cell, cells)) + r" \\"


def _figures(text: str) -> str:
    r"""With minus signs and powers of ten.

    >>> print(_figures("-2.5e-05"))
    $-$2.5$\times 10^{-5}$
    """
    parts = re.split(r"e([+-]\d+)", text)  # Every second one is an exponent.
    return "".join(
        rf"$\times 10^{{{int(part)}}}$" if number % 2 else escaped(part.replace("-", "−"))
        for number, part in enumerate(parts)
    )


def _cell(text: str) -> str:
    shown = _figures(text) if isinstance(text, Number) else escaped(text)
    return rf"\textbf{{{shown}}}" if isinstance(text, Best) else shown
