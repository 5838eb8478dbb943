"""Read the text of a program that XLA has compiled: what it launches, moves and sends."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# These only name memory, or wait for something that was counted when it started.
FREE = re.compile(r"parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|.*-done")
COLLECTIVE = re.compile(r"all-|reduce-scatter|collective-")
INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(.*)")


class Instruction(NamedTuple):
    """One line of the program."""

    shape: str
    operation: str
    operands: list[str]
    rest: str

    @property
    def sizes(self) -> list[int]:
        return [
            int(bits or 8) // 8 * math.prod(map(int, filter(None, sides.split(","))))
            for bits, sides in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.shape)
        ]

    @property
    def sides(self) -> list[int]:
        """The shape of the first result."""
        return [int(side) for side in re.findall(r"\d+", re.search(r"\[.*?\]", self.shape)[0])]

    def callee(self, role: str) -> str:
        return re.search(rf"{role}=(%[\w.-]+)", self.rest)[1]


class Launch(NamedTuple):
    """A kernel launch: the sizes of the arrays that it reads and writes, and the bytes sent.

    Its flops are those of its matrix products alone.
    """

    name: str
    arrays: list[int]
    sent: int
    flops: int


class Program:
    """The instructions of a compiled program, by the computation that they belong to."""

    def __init__(self, text: str) -> None:
        self.parts: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if heading := re.match(r"(ENTRY )?(%\S+) .*\{$", line):
                part = self.parts["entry" if heading[1] else heading[2]] = {}
            elif found := INSTRUCTION.match(line):
                name, shape, operation, operands, rest = found.groups()
                part[name] = Instruction(shape, operation, re.findall(r"%[\w.-]+", operands), rest)

    def step(self) -> list[Launch]:
        """One turn of the loop that runs for an unknown time; without one, the whole program."""
        for each in self.parts["entry"].values():
            if each.operation == "while" and "known_trip_count" not in each.rest:
                return self._turn(each)
        return self.whole()

    def whole(self) -> list[Launch]:
        """The whole program.

        A loop of unknown length counts as one turn, and a choice as its branch with most flops.
        """
        return list(self._launches("entry"))

    def _turn(self, loop: Instruction) -> list[Launch]:
        return [x for role in ("condition", "body") for x in self._launches(loop.callee(role))]

    def _launches(self, part: str) -> Iterator[Launch]:
        instructions = self.parts[part]
        for name, each in instructions.items():
            if each.operation == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', each.rest)
                yield from self._turn(each) * (int(trips[1]) if trips else 1)
            elif each.operation == "conditional":
                names = re.findall(r"%[\w.-]+", each.rest.partition("metadata=")[0])
                branches = [list(self._launches(x)) for x in names if x in self.parts]
                yield from max(branches, key=lambda branch: sum(x.flops for x in branch))
            elif each.operation == "call":
                yield from self._launches(each.callee("to_apply"))
            elif not FREE.fullmatch(each.operation):
                read = [x for operand in set(each.operands) for x in instructions[operand].sizes]
                # A library call's further results are its status and its workspace.
                written = each.sizes[:1] if each.operation == "custom-call" else each.sizes
                sent = sum(read) if COLLECTIVE.match(each.operation) else 0
                yield Launch(name, read + written, sent, self._flops(part, each))

    def _flops(self, part: str, each: Instruction) -> int:
        """The flops of the matrix products in an instruction: XLA's own, or those of cuBLAS."""
        if each.operation == "fusion":
            fused = each.callee("calls")
            return sum(self._flops(fused, inner) for inner in self.parts[fused].values())
        summed = re.search(r'lhs_contracting_dim\w*"?[=:][\[{](.*?)[\]}]', each.rest)
        if summed is None:
            return 0
        left = self.parts[part][each.operands[0]].sides
        terms = math.prod(left[int(axis)] for axis in re.findall(r"\d+", summed[1]))
        return 2 * terms * math.prod(each.sides)
