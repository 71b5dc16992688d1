"""Any text as LaTeX that prints it, with no package and in the default fonts."""

import re
import unicodedata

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
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=[`!?])(?=`)|(?<=')(?=')|(?<=,)(?=,)")


def _pairs(listed: str) -> dict[str, str]:
    return {word[0]: word[1:] for word in listed.split()}


_MATHEMATICS = _pairs(
    "≤le ≥ge ⩽le ⩾ge ≦le ≧ge ≠ne ≈approx ≡equiv ∼sim ≪ll ≫gg ∝propto ±pm ∓mp ×times ÷div ·cdot "
    "⋅cdot ∗ast ∘circ ⊗otimes ∞infty √surd ∑sum ∏prod ∫int ∂partial ∇nabla ∆Delta ∈in ∉notin "
    "⊂subset ⊆subseteq ∩cap ∪cup ∅emptyset ∧wedge ∨vee ¬neg ⊥perp ∀forall ∃exists →rightarrow "
    "←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ⇒Rightarrow ℓell ⟨langle ⟩rangle ✓surd "
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa "
    "λlambda μmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega "
    "ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
_COMMANDS = _pairs(
    "ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi £pounds €texteuro ¥textyen ¢textcent §S ¶P †dag ‡ddag "
    "©copyright ®textregistered °textdegree ‰textperthousand •textbullet –textendash —textemdash "
    "‘textquoteleft ’textquoteright “textquotedblleft ”textquotedblright ¿textquestiondown "
    "¡textexclamdown"
)
_SYMBOLS = (
    {character: rf"\ensuremath{{\{name}}}" for character, name in _MATHEMATICS.items()}
    | {character: rf"\{name}{{}}" for character, name in _COMMANDS.items()}
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο⁄‐", "ABEZHIKMNOPTXo/-", strict=True))
    | {"−": r"\ensuremath{-}", "′": r"\ensuremath{'}"}
)
# By combining mark: the accent in text, and over a symbol.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", ""),
    "\u030b": ("H", ""),
    "\u030c": ("v", "check"),
    "\u0323": ("d", ""),
    "\u0326": ("textcommabelow", ""),
    "\u0327": ("c", ""),
}
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}


def literal(text: str) -> str:
    """Characters that LaTeX has no command for, such as Chinese ones, stay as they are."""
    letters = re.findall(r"(?s).[\u0300-\u036f]*", " ".join(text.splitlines()))
    return _LIGATURE.sub("{}", "".join(map(_letter, letters)))


def _letter(letter: str) -> str:
    """One character, with any accents that follow it."""
    if letter in _SPECIAL or letter in _SYMBOLS:
        return _SPECIAL.get(letter) or _SYMBOLS[letter]
    if len(letter) == 1 and (category := unicodedata.category(letter)) in ("Cc", "Cf", "Zs"):
        return "" if category == "Cf" else " "
    base, *marks = list(unicodedata.normalize("NFD", letter))
    spelled = _accented(base, marks) if marks else None
    if spelled is None and (plain := unicodedata.normalize("NFKC", letter)) != letter:
        script = _SCRIPTS.get(unicodedata.decomposition(letter[0]).partition(" ")[0])
        spelled = rf"\{script}{{{literal(plain)}}}" if script else literal(plain)
    return spelled if spelled is not None and spelled.isascii() else letter


def _accented(base: str, marks: list[str]) -> str | None:
    is_symbol = base in _MATHEMATICS
    spelled = rf"\{_MATHEMATICS[base]}" if is_symbol else _letter(base)
    for mark in marks:
        if not (accent := _ACCENTS.get(mark, ("", ""))[is_symbol]):
            return None
        spelled = rf"\{accent}{{{spelled}}}"
    return rf"\ensuremath{{{spelled}}}" if is_symbol else spelled
