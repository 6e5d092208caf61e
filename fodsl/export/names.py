"""The user's names as identifiers of a target language, and readable ones for everything else."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain, count

from fodsl.compiler.backends.names import Names
from fodsl.compiler.backends.printing import Text, affine, infix
from fodsl.compiler.program.stages import Buffer
from fodsl.export.inputs import Constant, ExportInputs
from fodsl.language.graph import index as ix
from fodsl.language.graph import sparse
from fodsl.language.graph.arrays import Input, SparsePart, Table
from fodsl.language.graph.nodes import Affine, Array, Index, IndexCall, Node, Read, Size, Whole

SPARSE_PARTS = ("indptr", "indices", "data")
_PREFIXES = {"bar": "d", "rows": "J", "second": "dot"}
_LONGEST = 60  # characters


@dataclass(frozen=True)
class Language:
    spell: Callable[[str], str]  # a name in the letters that it allows
    is_reserved: Callable[[str], bool]  # for no use at all
    is_in_use: Callable[[str], bool]  # by the code around the formulas, so that a local of that name would hide it
    index_calls: Mapping[str, str]


class Symbols:
    """The names that all functions of an export share."""

    def __init__(self, inputs: ExportInputs, language: Language) -> None:
        self.inputs, self.language, model = inputs, language, inputs.model
        self.taken: set[str] = set()
        self.taken_locally: set[str] = set()  # by any function
        self.fields: dict[Array | Index, str] = {}  # as the caller sees them
        parts = [sparse.part(each, part) for each in inputs.fields if each.sparse for part in SPARSE_PARTS]
        given: list[Array | Index] = [*inputs.fields, *inputs.sizes, *parts]
        for each in sorted(given, key=lambda each: self._wish(each) not in model.scope or self._is_changed(each)):
            self.fields[each] = self._free(self._wish(each), lambda name: name in self.fields.values(), "_")
        self._names: dict[Array | Index, str] = {}
        lets = [each for each in model.names if isinstance(each, Array) and not each.varies]
        for each in [*self.fields, *inputs.derived, *(variable.array for variable in model.variables), *lets]:
            self._names[each] = self.claim(self._wish(each), "_")
        self._loops: list[str] = []

    def _is_changed(self, thing: Array | Index) -> bool:
        wish = self._wish(thing)
        return self.language.spell(wish) != wish or self.language.is_reserved(wish)

    def _wish(self, thing: Array | Index) -> str:
        match thing:
            case SparsePart(matrix, part, _):
                return f"{matrix.name}_{part}"
            case Input() | Size():
                return thing.name.replace(" ", "_")
            case Whole(Read(Input(name), ())):
                return f"whole_{name}"
            case Table():  # it stands at the top level, beside the library's names
                return f"{self.inputs.model.names.get(thing, 'list')}_table"
            case Array():
                return self.inputs.model.names.get(thing) or ("kept" if thing.shape else "constant")
        return "count"

    def _free(self, wish: str, is_taken: Callable[[str], bool], mark: str) -> str:
        """The wish, or that with a mark or a number."""
        name = self.language.spell(wish)
        choices = chain([name, name + mark], (f"{name}{'_' * name[-1].isdigit()}{k}" for k in count(2)))
        return next(each for each in choices if not (is_taken(each) or self.language.is_reserved(each)))

    def claim(self, wish: str, mark: str = "", scope: set[str] | None = None) -> str:
        """A new name for the whole export, or for the function that has this scope."""
        local = self.taken_locally if scope is None else scope
        name = self._free(wish, lambda name: name in self.taken or name in local or self.language.is_in_use(name), mark)
        for names in [self.taken] if scope is None else [scope, self.taken_locally]:
            names.add(name)
        return name

    def __getitem__(self, thing: Array | Index) -> str:
        if isinstance(thing, Whole) and self.inputs.is_field(thing):
            return self[thing.value.array]  # type: ignore[attr-defined]
        if thing not in self._names:
            self._names[thing] = self.claim(self._wish(thing))
        return self._names[thing]

    def loop(self, level: int) -> str:
        while len(self._loops) <= level:
            letters = (each for each in "ijklpq" if each not in self.taken and each not in self.taken_locally)
            self._loops.append(self.claim(next(letters, "i")))
        return self._loops[level]


class ExportNames(Names):
    """The names in one function. `used` lists the shared ones that it mentions, each printed after `owner`."""

    def __init__(self, symbols: Symbols, *, owner: str = "", is_checked: bool = True) -> None:
        self.symbols, self.inputs, self.owner = symbols, symbols.inputs, owner
        self.is_checked = is_checked  # the requirements are known to hold
        self.used: dict[Constant | Size, str] = {}
        self.own: dict[Array | Index, str] = {}
        self._scope: set[str] = set()
        self._numbers = count(1)

    def local(self, wish: str) -> str:
        return self.symbols.claim(wish, scope=self._scope)

    def array(self, array: Array) -> str:
        if isinstance(array, Buffer) and array not in self.own:
            words = [_PREFIXES.get(word, word) for word in array.name.split(":")[:-1]] + [array.name.split(":")[-1]]
            wish = re.sub(r" (?=\d)", "", "_".join(filter(None, words))).replace(" ", "_")
            self.own[array] = self.local(wish[-_LONGEST:].lstrip("0123456789_") or "part")
        return self.own.get(array) or self._shared(array)

    def _shared(self, thing: Constant | Size) -> str:
        return self.used.setdefault(thing, self.owner * (not isinstance(thing, Table)) + self.symbols[thing])

    def size(self, size: Index) -> Text:
        return self._index(self.inputs.plain(size) if self.is_checked else self.inputs.expand(size))

    def _index(self, size: Index) -> Text:
        match size:
            case _ if size in self.own:
                return Text(self.own[size])
            case Affine(_, terms):
                return affine(size, [self._index(atom) for atom, _ in terms]) if terms else super().size(size)
            case IndexCall(_, left, right):
                return self.index_call(size, [self._index(left), self._index(right)])
            case Whole(Read(array, ())) if self.inputs.is_field(size):
                return Text(self._shared(array))
        assert isinstance(size, Whole | Size) and ix.literal(size) is None
        return Text(self._shared(size))

    def index_call(self, call: IndexCall, sides: list[Text]) -> Text:
        calls = self.symbols.language.index_calls
        return infix(call.name, sides) or Text(f"{calls[call.name]}({sides[0].code}, {sides[1].code})")

    def temporary(self, node: Node) -> str:
        return self.local(self.inputs.model.names.get(node) or f"t{next(self._numbers)}")

    def loop(self, level: int) -> str:
        return self.symbols.loop(level)
