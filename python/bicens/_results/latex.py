"""Text is turned into LaTeX that prints it as it is, with no package and in the default fonts."""

import re
import unicodedata
from typing import NamedTuple

# LaTeX would read these ASCII characters as markup, or print other characters in their place.
_SPECIAL = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # The default font has no straight double quote, and babel may make one a command.
    '"': r"\texttt{\char34}",
    # After the \\ that ends a row, a bare [ or * would be read as its argument.
    "[": "{[}",
    "*": "{*}",
}
# This matches between two characters that TeX would join, as it makes a dash of two hyphens.
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=[`!?])(?=`)|(?<=')(?=')|(?<=,)(?=,)")


def _commands_by_character(listed: str) -> dict[str, str]:
    """Read words such as "≤le", each of which is a character and then the name of its command."""
    return {word[0]: word[1:] for word in listed.split()}


_MATH_COMMANDS = _commands_by_character(
    "≤le ≥ge ⩽le ⩾ge ≦le ≧ge ≠ne ≈approx ≡equiv ∼sim ≪ll ≫gg ∝propto ±pm ∓mp ×times ÷div ·cdot "
    "⋅cdot ∗ast ∘circ ⊗otimes ∞infty √surd ∑sum ∏prod ∫int ∂partial ∇nabla ∆Delta ∈in ∉notin "
    "⊂subset ⊆subseteq ∩cap ∪cup ∅emptyset ∧wedge ∨vee ¬neg ⊥perp ∀forall ∃exists →rightarrow "
    "←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ⇒Rightarrow ℓell ⟨langle ⟩rangle ✓surd "
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa "
    "λlambda μmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega "
    "ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
_TEXT_COMMANDS = _commands_by_character(
    "ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi £pounds €texteuro ¥textyen ¢textcent §S ¶P †dag ‡ddag "
    "©copyright ®textregistered °textdegree ‰textperthousand •textbullet –textendash —textemdash "
    "‘textquoteleft ’textquoteright “textquotedblleft ”textquotedblright ¿textquestiondown "
    "¡textexclamdown"
)
_SYMBOLS = (
    {character: rf"\ensuremath{{\{name}}}" for character, name in _MATH_COMMANDS.items()}
    | {character: rf"\{name}{{}}" for character, name in _TEXT_COMMANDS.items()}
    # These characters have no command, but look like ASCII ones.
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο⁄‐", "ABEZHIKMNOPTXo/-", strict=True))
    | {"−": r"\ensuremath{-}", "′": r"\ensuremath{'}"}
)


class _Accent(NamedTuple):
    """An accent has one LaTeX command in text, and another in mathematics."""

    in_text: str
    """The name of the command that puts the accent on a letter."""
    in_math: str | None = None
    """The name of the command that puts it on a symbol, or None if there is none."""


# The keys are Unicode's combining marks.
_ACCENTS = {
    "\u0300": _Accent("`", "grave"),
    "\u0301": _Accent("'", "acute"),
    "\u0302": _Accent("^", "hat"),
    "\u0303": _Accent("~", "tilde"),
    "\u0304": _Accent("=", "bar"),
    "\u0306": _Accent("u", "breve"),
    "\u0307": _Accent(".", "dot"),
    "\u0308": _Accent('"', "ddot"),
    "\u030a": _Accent("r"),
    "\u030b": _Accent("H"),
    "\u030c": _Accent("v", "check"),
    "\u0323": _Accent("d"),
    "\u0326": _Accent("textcommabelow"),
    "\u0327": _Accent("c"),
}
# The keys are the tags with which Unicode marks a character as raised or lowered.
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}


def literal(text: str) -> str:
    """Return LaTeX that prints the text on one line.

    Characters that LaTeX has no command for, such as Chinese ones, stay as they are.
    """
    one_line = " ".join(text.splitlines())
    # A letter is any character, with the combining marks that follow it.
    letters = re.findall(r"(?s).[\u0300-\u036f]*", one_line)
    spelled = "".join(map(_spell_letter, letters))
    return _LIGATURE.sub("{}", spelled)


def _spell_letter(letter: str) -> str:
    """Return the LaTeX for one character and its accents, or the letter itself if there is none."""
    if letter in _SPECIAL:
        return _SPECIAL[letter]
    if letter in _SYMBOLS:
        return _SYMBOLS[letter]
    if len(letter) == 1:
        category = unicodedata.category(letter)
        if category == "Cf":  # Formatting characters, such as a soft hyphen, are invisible.
            return ""
        if category in ("Cc", "Zs"):  # These are control characters and spaces of any width.
            return " "
    base, *marks = list(unicodedata.normalize("NFD", letter))
    spelled = _spell_accented(base, marks) if marks else None
    if spelled is None:
        spelled = _spell_variant(letter)
    return spelled if spelled is not None and spelled.isascii() else letter


def _spell_accented(base: str, marks: list[str]) -> str | None:
    """Return the LaTeX for a character with these accents, or None if one has no command."""
    is_symbol = base in _MATH_COMMANDS
    spelled = rf"\{_MATH_COMMANDS[base]}" if is_symbol else _spell_letter(base)
    for mark in marks:
        if mark not in _ACCENTS:
            return None
        command = _ACCENTS[mark].in_math if is_symbol else _ACCENTS[mark].in_text
        if command is None:
            return None
        spelled = rf"\{command}{{{spelled}}}"
    return rf"\ensuremath{{{spelled}}}" if is_symbol else spelled


def _spell_variant(letter: str) -> str | None:
    """Return the LaTeX for a variant of plainer characters, such as ² or ½, or else None."""
    plain = unicodedata.normalize("NFKC", letter)
    if plain == letter:
        return None
    tag = unicodedata.decomposition(letter[0]).partition(" ")[0]
    if tag in _SCRIPTS:
        return rf"\{_SCRIPTS[tag]}{{{literal(plain)}}}"
    return literal(plain)
