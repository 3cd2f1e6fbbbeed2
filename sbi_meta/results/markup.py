"""A table and paragraphs in Markdown or LaTeX. Whatever a user wrote stays text."""

import re
import unicodedata
from collections.abc import Sequence

from sbi_meta.core.result import show

DAGGER = "\N{DAGGER}"
_MARKDOWN = {x: f"\\{x}" for x in "\\`*_[]{}"} | {x: f"&#{ord(x)};" for x in "&<>|~$^@"}
_LATEX = {x: f"\\{x}" for x in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "[": "{[}",  # After the end of a row, these two would be read as its options.
    "*": "{*}",
    DAGGER: r"\dag{}",
}
_LATEX |= {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "Ł": r"\L{}"}
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))
_GREEK_NAMES = (  # The letters for which LaTeX has a command
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK_NAMES.split(), strict=True))
_EXPONENT = re.compile(r"(\d)e\+?(-?)0*(\d+)")
_SIGNED = re.compile(r"-?(?:inf|[\d.]+(?:e[-+]?\d+)?)")


def markdown(rows: Sequence[Sequence[str]], paragraphs: Sequence[str]) -> str:
    """The first row is the heading. The first and last columns are words, and the rest numbers."""

    def text(words: str) -> str:
        return "".join(_MARKDOWN.get(x, x) for x in show(words))

    head, *body = ([*map(text, row)] for row in rows)
    body = [[x[0], *(y.replace("inf", "\N{INFINITY}") for y in x[1:-1]), x[-1]] for x in body]
    rule = [":--", *["--:"] * (len(head) - 2), ":--"]
    lines = [f"| {' | '.join(row)} |" for row in (head, rule, *body)]
    return "\n\n".join(["\n".join(lines), *map(text, paragraphs)]) + "\n"


def latex(rows: Sequence[Sequence[str]], paragraphs: Sequence[str]) -> str:
    """As `markdown`. It needs no package, and is plain ASCII."""
    head, *body = rows
    cells = [[_latex_text(x) for x in head]]
    cells += [[_latex_text(x[0]), *map(_latex_numbers, x[1:-1]), _latex_text(x[-1])] for x in body]
    heading, *lines = (" & ".join(row) + r" \\" for row in cells)
    begin = rf"\begin{{tabular}}{{l{'r' * (len(head) - 2)}l}}"
    table = [begin, r"\hline", heading, r"\hline", *lines, r"\hline", r"\end{tabular}"]
    whole = "\n".join([r"\begin{center}", *table, r"\end{center}"])
    return "\n\n".join([whole, *map(_latex_text, paragraphs)]) + "\n"


def _latex_numbers(cell: str) -> str:
    def typeset(number: re.Match[str]) -> str:
        text = _EXPONENT.sub(r"\1 \\times 10^{\2\3}", number[0]).replace("inf", r"\infty")
        return f"${text}$"

    return _SIGNED.sub(typeset, cell).replace(DAGGER, r"\textsuperscript{\dag}")


def _latex_text(words: str) -> str:
    letters = "".join(map(_latex_letter, unicodedata.normalize("NFKC", show(words))))
    return re.sub(r"([-',])(?=\1)", r"\1{}", letters)  # Two of these would join into another sign.


def _latex_letter(letter: str) -> str:
    if letter in _LATEX or letter.isascii():
        return _LATEX.get(letter, letter)
    if letter in _GREEK:
        return f"$\\{_GREEK[letter]}$"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(letter):04X})"  # pdfLaTeX has no such letter, and would stop.
