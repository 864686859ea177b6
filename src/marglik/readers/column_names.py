"""What the name of a table's column says that it holds."""

import re

_ERROR = (
    r"err(or|ors|s)?|sig(ma|mas)?|σ|std(ev|dev|err)?|e?sd|se|sem|unc(ert|ertainty|ertainties)?"
    r"|dev(iation)?|fehler"
)
_SHORT_ERROR = r"[dsue] ?y|d[gi]|[esu]|u .*"
_X = r"x|t|time|times|tau|τ|lag|lagtime|correlation time|delay|energy|omega|ω|q|zeit"
_Y = r"y|g|counts?|signal|intensity|asymmetry|correlation|value|response|data"
# The first rule that fits gives the role. `spread` describes the errors but is no standard error,
# and `other` is none of x, y and sigma.
_RULES = (
    ("other", rf"[dδ] ?x|x ?({_ERROR})|({_ERROR}) ?x|.*\b(fit(ted)?|resid\w*)\b.*"),
    ("spread", r".*\b(weights?|var(iance)?)\b.*"),
    ("sigma", rf".*\b({_ERROR})\b.*|y({_ERROR})|({_ERROR})y|{_SHORT_ERROR}"),
    ("x", rf"({_X})\b.*"),
    ("y", rf"({_Y})\b.*"),
    ("index", r"index|idx|rownames?|row|id|no|nr|unnamed"),
)
_NOT_ABSOLUTE = re.compile(r"%|percent|(\b|_)rel(ative)?(\b|_)|squared|(\^2|²)\s*$", re.IGNORECASE)
_IN_BRACKETS = re.compile(rf"[(\[][\s±]*(?:(?:std?|standard)\.? ?)?({_ERROR})\.?\s*[)\]]", re.I)
_ORIGIN = re.compile(r"\w+\((X|Y|yEr±?)\d*\)")


def plain(name: str) -> str:
    """In lower case, without units, punctuation or a trailing number."""
    if designated := _ORIGIN.fullmatch(name):  # Origin's A(X), B(Y), C(yEr±)
        name = designated[1].replace("yEr", "error")
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower().replace("+/-", "±")
    name = re.sub(r"[(\[].*?[)\]]|\s\w+=\S+", " ", name).strip()
    name = re.sub(r"(?<=[a-z\s])\d+$", "", name)
    return " ".join(re.sub(r"[^\w±]|_", " ", name).replace("±", " sigma ").split())


def roles(names: list[str]) -> list[str | None]:
    """For each name x, y, sigma, spread, index, other, or None if it says nothing."""
    words = [plain(name) for name in names]
    found = [_role(name, word) for name, word in zip(names, words, strict=True)]
    for at, word in enumerate(words):
        # dV, ΔV and Vdev are the errors of a column V, which is then no error itself.
        for owner, other in enumerate(words):
            if other and re.fullmatch(
                rf"[dδ] ?{re.escape(other)}|{re.escape(other)}({_ERROR})", word
            ):
                is_x = found[owner] == "x" or (owner == 0 and len(words) > 2 and found[0] != "y")
                found[at] = "other" if is_x else "sigma"
                found[owner] = None if found[owner] == "sigma" else found[owner]
    if words[0] in ("e", "s", "u") and "x" not in found:
        found[0] = "x" if words[0] == "e" else None  # a leading E is an energy
    if len(words) == 2 and found[0] != "y" and words[1] in ("e", "s", "u"):
        found[1] = None  # beside x alone, a single letter is a quantity
    return found


def _role(name: str, word: str) -> str | None:
    if not name.strip():
        return "index"
    if _IN_BRACKETS.search(name):  # as in "Absorbance (SD)"
        word += " sigma"
    role = next((role for role, rule in _RULES if re.fullmatch(rule, word)), None)
    return "spread" if role == "sigma" and _NOT_ABSOLUTE.search(name) else role
