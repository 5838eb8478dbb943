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

    def callee(self, role: str) -> str:
        return re.search(rf"{role}=(%[\w.-]+)", self.rest)[1]


class Launch(NamedTuple):
    """A kernel launch: the sizes of the arrays that it reads and writes, and the bytes sent."""

    name: str
    arrays: list[int]
    sent: int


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
        return list(self._launches("entry"))

    def _turn(self, loop: Instruction) -> list[Launch]:
        return [x for role in ("condition", "body") for x in self._launches(loop.callee(role))]

    def _launches(self, part: str) -> Iterator[Launch]:
        instructions = self.parts[part]
        for name, each in instructions.items():
            if each.operation == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', each.rest)[1]
                yield from self._turn(each) * int(trips)
            elif each.operation == "call":
                yield from self._launches(each.callee("to_apply"))
            elif not FREE.fullmatch(each.operation):
                read = [x for operand in set(each.operands) for x in instructions[operand].sizes]
                # A library call's further results are its status and its workspace.
                written = each.sizes[:1] if each.operation == "custom-call" else each.sizes
                sent = sum(read) if COLLECTIVE.match(each.operation) else 0
                yield Launch(name, read + written, sent)
