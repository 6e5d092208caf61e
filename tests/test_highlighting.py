import re
from pathlib import Path

import pytest
from pygments import token

from fodsl.base.resources import resource
from fodsl.highlighting import FodslLexer
from fodsl.language.model.calls import NAMES

TERMINALS = re.findall(
    r"^[_A-Z]+(?:\.\d)?: /([a-z].*)\\b/$", resource("grammar", "fodsl.lark").read_text("utf-8"), re.M
)
EVERY_KEYWORD = """param a data b as c from "d" var e in [0, 1] let f = 1 def g() = 1 fit c ~ e with sigma = 1
minimize 1 if not a and a or a else sum(1 for i in c) maximise 1 subject to e <= 1"""


def words_of(kind, text):
    return {word for found, word in FodslLexer().get_tokens(text) if found is kind}


def test_the_keywords_are_those_of_the_grammar():
    keywords = words_of(token.Keyword, EVERY_KEYWORD)
    assert len(TERMINALS) == 18
    assert all(any(re.fullmatch(terminal, word) for word in keywords) for terminal in TERMINALS)
    assert all(any(re.fullmatch(terminal, word) for terminal in TERMINALS) for word in keywords)


def test_names_that_look_like_keywords_are_names():
    assert words_of(token.Name, "order, subject, from, fitness, σ²") == {"order", "subject", "from", "fitness", "σ"}


def test_every_built_in_is_known():
    assert words_of(token.Name.Builtin, " ".join(f"{name}(x)" for name in NAMES)) == set(NAMES)


@pytest.mark.parametrize("folder", [resource("models"), Path(__file__).parent / "suite"])
def test_whole_models_have_no_unknown_character(folder):
    assert not words_of(token.Error, "".join(path.read_text("utf-8") for path in folder.glob("*.fo")))
