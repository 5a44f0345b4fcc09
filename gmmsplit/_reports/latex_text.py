"""Names and notes as LaTeX text that pdfLaTeX can set without a package."""

import re
import unicodedata

_MATHEMATICS = {
    "≥": "geq", "≤": "leq", "≧": "geq", "≦": "leq", "⩾": "geq", "⩽": "leq", "≠": "neq", "≈": "approx", "≡": "equiv",
    "∼": "sim", "≪": "ll", "≫": "gg", "±": "pm", "∓": "mp", "×": "times", "÷": "div", "⋅": "cdot", "∙": "cdot",
    "∗": "ast", "∞": "infty", "∂": "partial", "∆": "Delta", "∇": "nabla", "∑": "Sigma", "∏": "Pi", "√": "surd",
    "∫": "int", "∈": "in", "∉": "notin", "⊂": "subset", "⊆": "subseteq", "∪": "cup", "∩": "cap", "∧": "wedge",
    "∨": "vee", "∅": "emptyset", "∝": "propto", "⊥": "perp", "→": "rightarrow", "←": "leftarrow",
    "↔": "leftrightarrow", "↑": "uparrow", "↓": "downarrow", "⇒": "Rightarrow", "⇔": "Leftrightarrow", "ℓ": "ell",
    "ς": "varsigma", "ϑ": "vartheta", "ϱ": "varrho",
}  # fmt: skip
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"$\\{name}$" for character, name in _MATHEMATICS.items()},
    # The Greek letters that look like Latin ones have no commands.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    # The default font encoding lacks these characters.
    **{character: rf"{{\fontencoding{{T1}}\selectfont {character}}}" for character in "«»‹›„‚ĄąĘęĮįŲųǪǫÐðÞþĐđŊŋ"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "′": "$'$",
    "⁄": "/",
    # After a line break, a bracket or a star would be read as an option of that break.
    "[": "{[}",
    "*": "{*}",
    '"': "''",
}
# LaTeX can set these signs as they are, as it can Latin letters.
_KNOWN_SIGNS = "¡¢£¤¥¦§©¬®°¶·¿–—‘’“”†‡•…‰€₩₦₱₫№™"
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0305": "bar", "\u0307": "dot"}
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}


def escape(text: str) -> str:
    letters = re.findall(f"(.)([{''.join(_ACCENTS)}]?)", unicodedata.normalize("NFC", text), re.DOTALL)
    escaped = (
        rf"$\{_ACCENTS[mark]}{{\mbox{{{_character(each)}}}}}$" if mark else _character(each) for each, mark in letters
    )
    return re.sub(r"-(?=-)", "-{}", "".join(escaped))  # Two hyphens would otherwise become a dash.


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isspace():
        return " "
    if (character.isascii() and character.isprintable()) or character in _KNOWN_SIGNS:
        return character
    # The character has a plainer form, as a superscript or a fraction does.
    if (plain := unicodedata.normalize("NFKC", character)) != character:
        script = _SCRIPTS.get(unicodedata.decomposition(character).split()[0])
        return rf"\{script}{{{escape(plain)}}}" if script else escape(plain)
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        return f"$\\{name if greek[1] == 'SMALL' else name.capitalize()}$"
    # Other letters are left to the document's own fonts. No font is sure to have another sign, so it is spelt out.
    is_letter = unicodedata.category(character)[0] in "LM" and "COMBINING" not in unicodedata.name(character, "")
    return character if is_letter else f"{{[}}U+{ord(character):04X}]"
