"""A bound on the stack that exported C needs, read from its text. That has no recursion and no array of varying length.

Every name in a function gets a word of its own, as it does without optimisation, and so does every result that may
have to be kept across a call. A word is the larger of a pointer and a real.
"""

import re
from functools import cache

# Of each frame: the return address, saved registers, alignment, and the 128 bytes that x86-64 may use beyond it.
_FRAME_WORDS = 32
_ROUNDED_TO = 64

_COMMENT = re.compile(r"/\*.*?\*/|\"[^\"\n]*\"", re.S)
_FUNCTION = re.compile(r"^\w[^(;{}=\n]*?(\w+)(\([^;{]*\)\n\{\n.*?^\})", re.S | re.M)
_STRUCT = re.compile(r"^(?:typedef )?struct ?(\w*) ?\{(.*?)\} ?(\w*);", re.S | re.M)
_OWN_NAME = re.compile(r"(?<![\w.])(?<!->)(?![A-Z_0-9]+\b)[^\W\d]\w*")
_KEPT_RESULT = re.compile(r"\w+\[[^][]*\]|\w+\((?=[^)])[^;()]*")
_INDIRECT_CALL = re.compile(r"(?:->|\.)\w+\(")
_DECLARATION = re.compile(r"^ +(?:const )?(?:struct )?(?!return|else|static)(\w+) ([*\w][^;]*);", re.M)
_KEYWORDS = "break case const continue default do double else float for if int long real return static void"


def stack_words(source: str) -> int:
    """For the deepest chain of calls, without the frames of the C library."""
    text = _COMMENT.sub("", source)
    bodies, structs = dict(_FUNCTION.findall(text)), _struct_words(text)
    names = {name: set(_OWN_NAME.findall(body)) for name, body in bodies.items()}
    called = {name: {each for each in names[name] if each in bodies and each != name} for name in bodies}
    callbacks = {each for name in bodies for each in called[name] if re.search(rf"\b{each}\b(?!\()", bodies[name])}

    @cache
    def depth(name: str, open_callbacks: frozenset[str]) -> int:
        """A call through a pointer may reach any callback that is not running already."""
        inside = open_callbacks | ({name} & callbacks)
        targets = called[name] | (callbacks if _INDIRECT_CALL.search(bodies[name]) else set())
        return frames[name] + max((depth(each, inside) for each in targets - inside), default=0)

    frames = {name: _frame_words(body, names[name], structs) for name, body in bodies.items()}
    deepest = max(depth(name, frozenset()) for name in bodies)
    return -(-deepest // _ROUNDED_TO) * _ROUNDED_TO


def _frame_words(body: str, names: set[str], structs: dict[str, int]) -> int:
    scalars = len(names.difference(_KEYWORDS.split())) + len(set(_KEPT_RESULT.findall(body)))
    return _FRAME_WORDS + scalars + _aggregate_words(body, structs)


def _aggregate_words(text: str, structs: dict[str, int]) -> int:
    """Of the structs and the arrays that are declared in it."""
    words = 0
    for kind, declarators in _DECLARATION.findall(text):
        for declarator in _outside_brackets(declarators).split(","):
            name, _, value = declarator.partition("=")
            size = 1 if "*" in name else structs.get(kind, 1)
            if "[" in name or (size > 1 and "(" not in name):
                lengths = re.findall(r"\[(\d+)\]", declarators) if "[" in name else []
                listed = declarators.count(",") + 1 if "{" in value and "[" in name else 1
                words += max(listed, size * max(map(int, lengths), default=1))
    return words


def _outside_brackets(text: str) -> str:
    """Without the commas of calls and of lists."""
    depth, kept = 0, []
    for letter in text:
        depth += (letter in "({") - (letter in ")}")
        kept += [] if depth > 0 and letter == "," else [letter]
    return "".join(kept)


def _struct_words(text: str) -> dict[str, int]:
    found: dict[str, int] = {}
    for tag, members, name in _STRUCT.findall(text):
        found[tag] = found[name] = members.count(";") + members.count(",") + _aggregate_words(members, found)
    found.pop("", None)
    return found
