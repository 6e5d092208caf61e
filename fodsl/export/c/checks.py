"""Prints the statements that test the requirements and work out the constants, in an order that is safe.

They make two functions. The first needs no work memory, since it is what finds how much is needed.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack

from fodsl.compiler.backends.printing import Lines
from fodsl.export.c.elements import REDUCTIONS, Elements
from fodsl.export.c.fields import Fields
from fodsl.export.c.formulas import ExportFormulas
from fodsl.export.c.kernel import Kernel, room_for
from fodsl.export.c.language import commented
from fodsl.export.conditions import Condition, compared
from fodsl.export.inputs import Constant, ExportInputs, in_primitives
from fodsl.export.names import ExportNames
from fodsl.export.plan import ExportPlan
from fodsl.language.graph import build
from fodsl.language.graph import index as ix
from fodsl.language.graph.arrays import Formula, Input, SparsePart
from fodsl.language.graph.nodes import Array, Call, Node, Read, Whole
from fodsl.language.graph.sparse import reads_sparse
from fodsl.language.graph.walk import postorder

_STATUSES = {"size": "BAD_SIZE", "index": "BAD_INDEX", "value": "BAD_VALUE"}
_OPPOSITES = {"lt": "le", "le": "lt", "eq": "ne", "ne": "eq"}


def needs_kernel(constant: Constant, inputs: ExportInputs) -> bool:
    """Any other constant is one number, which a plain loop gives."""
    if isinstance(constant, Whole) or not inputs.is_computed(constant):
        return False
    array = inputs.definition(constant)
    is_plain = isinstance(array, Formula) and array.reduction in REDUCTIONS and not reads_sparse(array.body)
    return bool(constant.shape) or not is_plain


class Checks:
    def __init__(
        self, plan: ExportPlan, fields: Fields, kernels: Mapping[Constant, Kernel], constants: Sequence[Constant]
    ) -> None:
        self.plan, self.inputs, self.symbols, self.kernels = plan, plan.inputs, fields.symbols, kernels
        self.fields, self.untested = fields, dict.fromkeys(fields.arrays)
        self.constants, self.prefix = constants, plan.request.name.upper()
        self.done: dict[Constant, None] = {}
        self.used: list[Constant] = []
        self.conditions = plan.conditions

    def measuring(self, sizes: Sequence[Whole]) -> str:
        """Works out these sizes, after all the tests that make it safe to, and tests what else it can of sizes."""
        self._begin(has_memory=False)
        first = max((self._first_mention(size) + 1 for size in sizes if not self._is_plain(size)), default=0)
        for condition in filter(None, self.conditions[:first]):
            self._test(condition)
        for size in sizes:
            self._require(size)
            name = self.names.size(size).code
            self.lines.add(f"if ({name} < -LARGEST_SIZE || {name} > LARGEST_SIZE) return {self.prefix}_BAD_SIZE;")
        # Tested again once the arrays are stored: those may round otherwise, and they are what the formulas read.
        again = [each for each in self.conditions[:first] if each and self._reads_unstored(each)]
        rest, self.conditions = self.conditions[first:], [*again]
        for condition in filter(None, rest):
            if self._is_early(condition):
                self._test(condition)
            else:
                self.conditions.append(condition)
        return self._end()

    def preparing(self) -> str:
        """The other tests, and the constants."""
        self._begin(has_memory=True)
        for array in list(self.untested):
            self._test_input(array)
        for condition in filter(None, self.conditions):
            self._test(condition)
        for constant in self.constants:
            self._require(constant)
        return self._end()

    def _begin(self, has_memory: bool) -> None:
        self.has_memory, self.lines = has_memory, Lines()
        self.names = ExportNames(self.symbols, owner="model->", is_checked=False)
        self.elements = Elements(ExportFormulas(self.lines, self.names, self.plan.request.real), self.done)
        self._last_comment = ""

    def _end(self) -> str:
        self.used += self.names.used  # type: ignore[arg-type]
        return str(self.lines)

    def _is_plain(self, constant: Constant) -> bool:
        """Whether it follows from sizes and scalar params, with no loop."""
        arrays = [self.inputs.definition(each) for each in self.inputs.behind([constant]) if isinstance(each, Array)]
        return not any(array.shape or getattr(array, "over", ()) for array in arrays)

    def _first_mention(self, size: Whole) -> int:
        requirements = self.plan.requirements
        return next(
            (k for k, each in enumerate(requirements) if size.value in postorder([each.holds])), len(requirements)
        )

    def _reads_unstored(self, condition: Condition) -> bool:
        return any(needs_kernel(each, self.inputs) for each in self.inputs.used_by([condition.holds]))

    def _is_early(self, condition: Condition) -> bool:
        if condition.about != "size" or condition.holds.loops:
            return False
        return all(self._is_at_hand(each) or self._is_plain(each) for each in self.inputs.used_by([condition.holds]))

    def _is_at_hand(self, constant: Constant) -> bool:
        return constant in self.done or not (self.inputs.is_computed(constant) or constant in self.untested)

    def _test_input(self, array: Input) -> None:
        del self.untested[array]
        self.lines.add(*self.fields.tests(array))

    def _test(self, condition: Condition) -> None:
        for constant in self.inputs.used_by(filter(None, (condition.holds, condition.enough))):
            self._require(constant)
        if (comment := commented(self.plan.quote(condition.span))) != self._last_comment:
            self.lines.add(f"/* {comment} */")
            self._last_comment = comment
        with ExitStack() as stack:
            if condition.enough:
                stack.enter_context(
                    self.elements.scope(f"if ({self.elements.text(self._negation(condition.enough)).code}) {{")
                )
            for loop in ix.ordered(condition.holds.loops):
                stack.enter_context(self.elements.loop(loop))
            fails = self.elements.text(self._negation(condition.holds)).code
            self.lines.add(f"if ({fails}) return {self.prefix}_{_STATUSES[condition.about]};")

    def _negation(self, holds: Node) -> Node:
        """Only whole numbers are compared the other way round: a NaN must fail."""
        match holds:
            case Call("and" | "or" as name, parts):
                return build.call("or" if name == "and" else "and", *map(self._negation, parts))
            case Call(name, (left, right)) if compared(holds, self.inputs):
                return Call(_OPPOSITES[name], (right, left) if name in ("lt", "le") else (left, right))
        return build.call("not", holds)

    def _require(self, constant: Constant) -> None:
        """Works it out, and all before it. Without memory an array is left to be worked out wherever it is read."""
        for each in self.inputs.behind([constant]):
            if isinstance(each, Input) and each in self.untested:
                self._test_input(each)
            if each in self.done or not self.inputs.is_computed(each):
                continue
            if isinstance(each, Whole):
                value = self.elements.text(in_primitives(each.value)).code
                is_integer = isinstance(each.value, Read) and isinstance(each.value.array, SparsePart)
                self.lines.add(
                    f"{self.names.size(each).code} = {f'(ptrdiff_t){value}' if is_integer else f'whole({value})'};"
                )
            elif self.has_memory and needs_kernel(each, self.inputs):
                self._call(each)
            elif each.shape:
                continue
            else:
                self.lines.add(f"{self.names.array(each)} = {self.elements.element(Read(each, ())).code};")
            self.done[each] = None
            self._last_comment = ""

    def _call(self, array: Array) -> None:
        kernel, name = self.kernels[array], self.names.array(array)
        for constant in kernel.names.used:
            if isinstance(constant, Whole):
                self._require(constant)
        room = f", take(model, {self.names.size(self.inputs.plain(room_for(array))).code})" if array.shape else ""
        self.lines.add(
            (f"if (!{name}) " if array in self.inputs.optional else "") + f"{name} = {kernel.name}(model{room});"
        )
