"""A kernel of a PTX module as a C library. A register becomes a local, and a label a `goto`."""

import re
from typing import NamedTuple

from tests.virtual_gpu.instructions import SYNCHRONISING, Instruction, UnknownInstruction, bits, c_type

_FUNCTION = re.compile(
    r"^(?:\.\w+ )*\.(entry|func)\s*(?:\((?P<result>[^)]*)\))?\s*"
    r"(?P<name>[\w$]+)\s*(?:\((?P<parameters>[^)]*)\))?"
    r"(?P<directives>[^{;]*)\{",
    re.MULTILINE,
)
_MODULE_VARIABLE = re.compile(
    r"^(?:\.(?:visible|weak|extern) )*\.(?:global|const|shared) [^;]*;", re.MULTILINE
)
_VARIABLE = re.compile(
    r"\.(?P<space>global|const|shared|local|param)\b.*?\.(?P<type>[usbf]\d+)\b(?:\s+\.\w+|\s+\d+)*\s+(?P<name>[\w$%]+)"
    r"(?P<array>\[(?P<count>\d*)\])?\s*(?:=\s*(?P<values>[^;]*))?",
    re.DOTALL,
)
_STATEMENT = re.compile(r"\s*(?:([{}])|([\w$]+):(?!:)|([^;]+);)")
_OPERAND = re.compile(r"\{([^}]*)\}|\(([^)]*)\)|([^,\s][^,]*)")
_SPECIAL = {
    **{
        f"%{name}.{axis}": f"vgpu.{name}.{axis}"
        for name in ("tid", "ntid", "ctaid", "nctaid")
        for axis in "xyz"
    },
    **{f"%{name}": f"vgpu.{name}" for name in ("laneid", "warpid", "dynamic_smem_size")},
    "%lanemask_eq": "(1u << vgpu.laneid)",
    "%lanemask_lt": "low_bits(vgpu.laneid)",
    "%lanemask_le": "low_bits(vgpu.laneid + 1)",
    "%lanemask_ge": "~low_bits(vgpu.laneid)",
    "%lanemask_gt": "~low_bits(vgpu.laneid + 1)",
    "WARP_SZ": "32",
}
_RED_ZONE = 128  # Between two arrays in shared memory, for AddressSanitizer.


class Variable(NamedTuple):
    space: str
    type: str
    name: str
    size: int | None  # In bytes. None for dynamic shared memory.
    is_array: bool
    values: str | None

    @classmethod
    def parse(cls, text):
        found = _VARIABLE.search(text)
        size = None if found["count"] == "" else int(found["count"] or 1) * bits(found["type"]) // 8
        return cls(found["space"], found["type"], found["name"], size, bool(found["array"]), found["values"])


class Function(NamedTuple):
    parameters: list[Variable]  # The result comes first, if there is one.
    most_threads: int | None
    body: str


def c_name(name):
    return re.sub(r"\W", lambda match: f"_{ord(match[0])}_", f"p{name}")


class Module:
    def __init__(self, text):
        self.text = text
        self._heads = {found["name"]: found for found in _FUNCTION.finditer(text)}
        self.variables = {own.name: own for own in map(Variable.parse, _MODULE_VARIABLE.findall(text))}

    def __contains__(self, name):
        return name in self._heads

    def function(self, name):
        head, depth = self._heads[name], 1
        for brace in re.compile(r"//.*|[{}]").finditer(self.text, head.end()):
            depth += {"{": 1, "}": -1}.get(brace[0], 0)
            if depth == 0:
                break
        declared = [
            part for part in f"{head['result'] or ''},{head['parameters'] or ''}".split(",") if part.strip()
        ]
        limit = re.search(r"\.(?:maxntid|reqntid) (\d+)", head["directives"])
        body = re.sub(r"//.*|^\s*\.loc\s.*", "", self.text[head.end() : brace.start()], flags=re.MULTILINE)
        return Function(list(map(Variable.parse, declared)), limit and int(limit[1]), body)

    def reachable(self, name):
        """The kernel and the functions that it calls, by name, and the module's variables that they use."""
        functions, variables, waiting = {}, {}, [name]
        while waiting:
            if (own := waiting.pop()) not in functions:
                functions[own] = self.function(own)
                words = sorted(set(re.findall(r"[\w$]+", functions[own].body)))
                waiting += [word for word in words if word in self]
                variables.update({word: self.variables[word] for word in words if word in self.variables})
        return functions, variables


class _Scope:
    """The names in one function."""

    def __init__(self, functions, offsets, sites):
        self._functions, self._offsets, self.sites = functions, offsets, sites
        self.blocks, self.labels, self.branch_targets = [0], set(), {}

    def value(self, operand):
        if operand in _SPECIAL:
            return _SPECIAL[operand]
        if re.fullmatch(r"-?(0x[0-9a-fA-F]+|\d+)U?", operand):
            return f"{operand.rstrip('U')}ULL"
        name, plus, offset = operand.partition("+")
        own = str(self._offsets[name]) if name in self._offsets else c_name(name)
        return f"((u64){own} + {offset})" if plus else own

    def label(self, name):
        block = next(block for block in reversed(self.blocks) if (block, name) in self.labels)
        return f"{c_name(name)}_{block}"

    def function(self, name):
        if name not in self._functions:
            raise UnknownInstruction(f"unknown function {name}")
        return c_name(name)


def _statements(body):
    """Each with the blocks that it lies in. A block is named by where it starts."""
    blocks = [0]
    for found in _STATEMENT.finditer(body):
        blocks = [*blocks, found.end()] if found[1] == "{" else blocks[:-1] if found[1] else blocks
        yield blocks, *found.groups()


def _registers(text):
    kind, names = re.fullmatch(r"\.reg\s*\.(\w+)\s+(.*)", text, re.DOTALL).groups()
    declared = []
    for name in re.split(r"\s*,\s*", names.strip()):
        stem, _, count = name.rstrip(">").partition("<")
        declared += [f"{stem}{k}" for k in range(int(count))] if count else [name]
    return f"{c_type(kind.replace('f16x2', 'b32').replace('f', 'u'))} {', '.join(map(c_name, declared))};"


def _instruction(text, scope):
    negation, guard, opcode, rest = re.fullmatch(r"(?:@(!?)(\S+)\s+)?([\w.:]+)(.*)", text, re.DOTALL).groups()
    operands = [
        found[3].strip() if found[3] else re.findall(r"[^,\s]+", found[1] or found[2] or "")
        for found in _OPERAND.finditer(rest)
    ]
    counted = scope.sites.before(opcode) if scope.sites else ""
    statement = Instruction(opcode, operands, scope).to_c()
    return counted + (f"if ({negation}{scope.value(guard)}) {statement}" if guard else statement)


def _storage(variable):
    if variable.values is None:
        return f"_Alignas(16) char {c_name(variable.name)}[{variable.size}];"
    values = re.sub(r"\b0[fFdD](?=[0-9a-fA-F]{8})", "0x", variable.values.strip("{} \n"))
    values = re.sub(r"generic\(([\w$]+)\)", lambda match: f"(u64){c_name(match[1])}", values)
    count = 8 * variable.size // bits(variable.type)
    return f"_Alignas(16) u{bits(variable.type)} {c_name(variable.name)}[{count}] = {{{values}}};"


def _body(function, scope):
    statements = list(_statements(function.body))
    scope.labels = {(blocks[-1], label) for blocks, _, label, _ in statements if label}
    tables = re.findall(r"([\w$]+):\s*\.branchtargets([^;]*);", function.body)
    scope.branch_targets = {name: re.findall(r"[\w$]+", targets) for name, targets in tables}
    for scope.blocks, brace, label, text in statements:
        if label and scope.sites:
            scope.sites.end_run()
        if brace or label:
            yield brace or f"{scope.label(label)}:;"
        elif text.startswith(".reg"):
            yield _registers(text)
        elif text.startswith((".local", ".param")):
            yield _storage(Variable.parse(text))
        elif not text.startswith((".shared", ".pragma", ".branchtargets")):
            yield _instruction(text, scope)


def shared_layout(functions, variables):
    """Each array's offset, and the (offset, size) of the static ones, and where dynamic memory starts."""
    own = [
        text
        for function in functions.values()
        for text in re.findall(r"^\s*\.shared [^;]*", function.body, re.MULTILINE)
    ]
    arrays = [
        x for x in dict.fromkeys([*variables.values(), *map(Variable.parse, own)]) if x.space == "shared"
    ]
    offsets, static, end = {}, [], _RED_ZONE
    for array in (array for array in arrays if array.size is not None):
        offsets[array.name] = end
        static.append((end, array.size))
        end += (array.size // _RED_ZONE + 2) * _RED_ZONE
    offsets.update({array.name: end for array in arrays if array.size is None})
    return offsets, static, end


def synchronises(functions):
    return any(SYNCHRONISING.search(function.body) for function in functions.values())


def to_c(name, functions, variables, sites=None):
    """It exports `entry`, which takes the addresses of the kernel's arguments. With `sites`, it counts."""
    offsets, _, _ = shared_layout(functions, variables)

    def head(own):
        parameters = ", ".join(f"char* {c_name(parameter.name)}" for parameter in functions[own].parameters)
        return f"static void {c_name(own)}({parameters})"

    stored = sorted(
        (x for x in variables.values() if x.space != "shared"), key=lambda x: "generic" in (x.values or "")
    )
    lines = [
        *(f"static {_storage(variable)}" for variable in stored),
        *(f"{head(own)};" for own in functions),
    ]
    for own, function in functions.items():
        lines += [f"{head(own)} {{ u32 carry;", *_body(function, _Scope(functions, offsets, sites)), "}"]
    arguments = ", ".join(f"arguments[{k}]" for k in range(len(functions[name].parameters)))
    return "\n".join([*lines, f"void entry(char** arguments) {{ {c_name(name)}({arguments}); }}\n"])
