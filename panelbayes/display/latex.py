"""Any text as LaTeX that compiles, whatever the document's engine and font encodings."""

import itertools
import re
import unicodedata

from anyascii import anyascii

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, these would be read as part of the line break before
    "]": "{]}",
    "*": "{*}",
    "†": r"\dag{}",
}
_SIGNS = {
    **{"≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "±": "pm", "×": "times", "·": "cdot", "∞": "infty"},
    **{"→": "rightarrow", "←": "leftarrow", "√": "surd", "∑": "sum", "∈": "in", "∂": "partial", "∼": "sim"},
    **{
        "∆": "Delta",
        "µ": "mu",
        "ς": "varsigma",
        "ϕ": "phi",
        "ϵ": "epsilon",
        "ε": "varepsilon",
        "φ": "varphi",
    },
}
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)) | {"−": "$-$"}
# What pdfLaTeX sets in its default font encoding, and then in others. T1 is always at hand.
_PLAIN = re.compile("[¡-ª¬-º¼-ÏÑ-Ýß-ïñ-ýÿ-ăĆ-ďĒ-ėĚ-ĥĨ-ĭİ-ķĹ-ľŁ-ňŌ-ťŨ-űŴ-žǍ-ǔȘ-ț‐-―‘’“”‡•…‰₡₦₩₫€₱№™]")
_ENCODINGS = {
    "T1": re.compile("[«»ÐÞðþĄąĐđĘęĮįŊŋŲų‚„‹›]"),
    "T5": re.compile("[ƠơƯưẠ-ỹ]"),
    "T2A": re.compile("[Ѐ-џҐ-ғҖ-қҢңҮ-ҳҶҷҺһӘәӢӣӨөӮӯ]"),
}
_DOT_BELOW = "\u0323"
_MACRO = r"\letters"
_DEFINITION = r"""
% \letters{encoding}{code}{text}{Latin spelling} sets the text if the fonts have it. For that, load
% fontenc with T2A (Cyrillic) or T5 (Vietnamese), or use XeLaTeX or LuaLaTeX with a font of that script.
\providecommand{\letters}[4]{\ifdefined\Umathchar\iffontchar\font"#2 #3\else#4\fi
\else\ifcsname T@#1\endcsname{\fontencoding{#1}\selectfont#3}\else#4\fi\fi}%
""".lstrip()


def escaped(text: str) -> str:
    """On one line."""
    visible = "".join(c for c in " ".join(text.split()) if unicodedata.category(c)[0] != "C")
    runs = itertools.groupby(unicodedata.normalize("NFC", visible), _encoding)
    return "".join(_run("".join(characters), encoding) for encoding, characters in runs)


def with_definitions(source: str) -> str:
    """Led by the macro that `escaped` uses for other scripts, if it has any."""
    return _DEFINITION + source if _MACRO + "{" in source else source


def _encoding(character: str) -> str | None:
    """None if every document can set it, and "none" if no font encoding of pdfLaTeX has it."""
    if _portable(character) is not None:
        return None
    return next((name for name, letters in _ENCODINGS.items() if letters.match(character)), "none")


def _run(text: str, encoding: str | None) -> str:
    if encoding is None:
        return "".join(map(str, map(_portable, text)))
    spelling = "".join(map(_in_latin, text))
    return rf"{_MACRO}{{{encoding}}}{{{ord(text[0]):X}}}{{{text}}}{{{spelling}}}"


def _in_latin(character: str) -> str:
    base = unicodedata.normalize("NFC", unicodedata.normalize("NFD", character).replace(_DOT_BELOW, ""))
    if base != character and base and _portable(base[0]) == base:
        return rf"\d{{{base}}}"
    return escaped(anyascii(character))


def _portable(character: str) -> str | None:
    """pdfLaTeX knows most accented Latin letters, but takes Greek ones and most signs only as mathematics."""
    if character.isascii() or character in _LIKE_LATIN or character in _LATEX:
        return (_LATEX | _LIKE_LATIN).get(character, character)
    if character in _SIGNS:
        return f"$\\{_SIGNS[character]}$"
    name, plain = unicodedata.name(character, ""), unicodedata.normalize("NFKD", character)
    if name.startswith("GREEK") and plain != character and plain[0].isalpha():
        return _portable(plain[0])
    if "Α" <= character <= "ω" and name.startswith(("GREEK SMALL", "GREEK CAPITAL")):
        letter = name.split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{letter.title() if character.isupper() else letter}$"
    if (script := re.search("(SUB|SUPER)SCRIPT", name)) and plain != character:
        return f"\\text{script[0].lower()}{{{escaped(plain)}}}"
    return character if _PLAIN.match(character) else None
