"""Runs a function block of Structured Text, as far as `deploy/` uses the language."""

import re

_WORDS = {
    "AND": "and",
    "OR": "or",
    "NOT": "not",
    "TRUE": "True",
    "FALSE": "False",
    "<>": "!=",
    ":=": "=",
}
_WORDS |= {"ELSIF": "elif", "IF": "if", "ELSE": "else:", "THEN": ":"}


class OnDelay:
    """IEC 61131-3's TON."""

    now, since, Q = 0.0, None, False

    def __call__(self, IN, PT):
        self.since = (self.now if self.since is None else self.since) if IN else None
        self.Q = IN and self.now - self.since >= PT


class Block:
    def __init__(self, source, name):
        text = re.sub(r"\(\*.*?\*\)", "", source, flags=re.S)
        declarations, body = re.search(rf"_BLOCK {name}(.*?)\n\n(.*?)END_FUNC", text, re.S).groups()
        kinds = re.findall(r"(\w+) : (\w+)", declarations)
        self.variables = {key: OnDelay() if kind == "TON" else 0 for key, kind in kinds}
        body = re.sub(r"END_IF;|;", "", body)  # the source's own indentation then stands for them
        python = re.sub(r"\w+|<>|:=", lambda word: _WORDS.get(word[0], word[0]), body)
        self._code = compile(python, name, "exec")

    def scan(self, now, **inputs):
        known = set(self.variables)
        self.variables |= inputs
        for timer in self.variables.values():
            if isinstance(timer, OnDelay):
                timer.now = now
        exec(self._code, {}, self.variables)
        assert set(self.variables) == known, "a variable is not declared"
        return self.variables
