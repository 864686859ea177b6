"""What the name of a table's column says that it holds."""

import re

_ERROR = (
    r"err(or|ors|s)?|sig(ma|mas)?|σ|std(ev|dev|err)?|e?sd|se|sem|unc(ert|ertainty|ertainties)?"
    r"|dev(iation)?|fehler|e?sds|e?s ?u|e s d|s [de]|s e m|stdv|stdd|erreur"
)
_SHORT_ERROR = r"[dsue] ?y|d[gi]|[esu]|u .*"
_LEADING = r"[dδ]|delta|sig|sigma|σ|err|esd"
_X = r"x|t|time|times|tau|τ|lag|lagtime|correlation time|delay|energy|omega|ω|q|zeit"
_Y = r"y|g|counts?|signal|intensity|asymmetry|correlation|value|response|data"
# The first rule that fits gives the role. `spread` describes the errors but is no standard error,
# and `other` is none of x, y and sigma.
_RULES = (
    ("x error", rf"[dδ] ?x|[esu] ?x|delta ?x|x ?({_ERROR})|({_ERROR}) ?x"),
    ("other", r".*\b(fit(ted)?|resid\w*)\b.*"),
    ("spread", r".*\b(weights?|var(iance)?)\b.*"),
    ("sigma", rf".*\b({_ERROR})\b.*|y({_ERROR})|({_ERROR})y|{_SHORT_ERROR}"),
    ("x", rf"({_X})\b.*"),
    ("y", rf"({_Y})\b.*"),
    ("index", r"index|idx|rownames?|row|id|no|nr|unnamed"),
)
_NOT_ABSOLUTE = re.compile(r"%|percent|(\b|_)rel(ative)?(\b|_)|squared|(\^2|²)\s*$", re.IGNORECASE)
_IN_BRACKETS = re.compile(rf"[(\[][\s±]*(?:(?:std?|standard)\.? ?)?({_ERROR}) ?[)\]]", re.I)
_ERROR_WORDS = re.compile(rf"\b({_ERROR}|standard|of|in|on)\b|^[esu]\b(?= )|^u$")
_ORIGIN = re.compile(r"\w+\((X|Y|[xy]Er±?)\d*\)")


def plain(name: str) -> str:
    """In lower case, without units, punctuation or a trailing number."""
    if designated := _ORIGIN.fullmatch(name):  # Origin's A(X), B(Y), C(yEr±)
        name = designated[1].replace("yEr", "error").replace("xEr", "x error")
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower().replace("+/-", "±")
    name = re.sub(r"[(\[].*?[)\]]|\s\w+=\S+", " ", name).strip()
    name = re.sub(r"(?<=[a-z\s])\d+$", "", name)
    return " ".join(re.sub(r"[^\w±]|_", " ", name).replace("±", " sigma ").split())


def roles(names: list[str]) -> list[str | None]:
    """For each name x, y, sigma, x error, spread, index, other, or None if it says nothing."""
    words = [plain(name) for name in names]
    found = [_role(name, word) for name, word in zip(names, words, strict=True)]
    for at, word in enumerate(words):
        # dV, ΔV and Vdev are the errors of a column V, which is then no error itself.
        for owner, other in enumerate(words):
            own = re.escape(other)
            if other and re.fullmatch(rf"({_LEADING}) ?{own}|{own}({_ERROR})", word):
                is_x = found[owner] == "x" or (owner == 0 and len(words) > 2 and found[0] != "y")
                found[at] = "x error" if is_x else "sigma"
                found[owner] = None if found[owner] == "sigma" else found[owner]
    if words[0] in ("e", "s", "u") and "x" not in found:
        found[0] = "x" if words[0] == "e" else None  # a leading E is an energy
    if len(words) == 2 and found[0] != "y" and words[1] in ("e", "s", "u"):
        found[1] = None  # beside x alone, a single letter is a quantity
    return _with_x_errors(names, words, found)


def _with_x_errors(names: list[str], words: list[str], found: list[str | None]) -> list[str | None]:
    """Errors that are named after x, as time_err and "SD of dose" are, are not those of y."""
    place = found.index("x") if "x" in found else 0
    if len(names) < 3 or found[place] not in ("x", None) or not words[place]:
        return found
    own, marked = {words[place], words[place].split()[0]}, list(found)
    for at in (at for at, role in enumerate(found) if role == "sigma"):
        rest = " ".join(_ERROR_WORDS.sub(" ", words[at]).split())
        # In "t, y(t), σ(t)" the brackets hold an argument, so they count only beside x or a rival.
        inside = re.search(r"[(\[](.*?)[)\]]", names[at])
        is_telling = at == place + 1 < len(names) - 1 or found.count("sigma") > 1
        is_shared = words.count(words[place]) > 1 + (words[at] == words[place])
        if not is_shared and (
            rest in own or (not rest and inside and is_telling and plain(inside[1]) in own)
        ):
            marked[at] = "x error"
    return marked


def _role(name: str, word: str) -> str | None:
    if not name.strip():
        return "index"
    if _IN_BRACKETS.search(re.sub(r"[.\s]+", " ", name)):  # as in "Absorbance (SD)"
        word += " sigma"
    role = next((role for role, rule in _RULES if re.fullmatch(rule, word)), None)
    return "spread" if role == "sigma" and _NOT_ABSOLUTE.search(name) else role
