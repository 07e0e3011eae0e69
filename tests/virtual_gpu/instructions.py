"""One PTX instruction as a C statement. Whatever is not known here is an error that names it."""

import re

TYPE = re.compile(r"[usbf](8|16|32|64|128)|pred")
ROUNDINGS = {"rm": 1, "rp": 2, "rz": 3}  # As x86 numbers them.
TO_INTEGER = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
COMPARISONS = {"eq": "==", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "ne": "!="}
UNSIGNED_COMPARISONS = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}
LOGIC = {"and": "&", "or": "|", "xor": "^"}
FLOAT_OPERATIONS = {
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "div": "a / b",
    "fma": "__builtin_fma{f}(a, b, c)",
    "mad": "__builtin_fma{f}(a, b, c)",
    "neg": "-a",
    "abs": "__builtin_fabs{f}(a)",
    "max": "FLOAT_MAX(a, b)",
    "min": "FLOAT_MIN(a, b)",
    "rcp": "1 / a",
    "sqrt": "__builtin_sqrt{f}(a)",
    "rsqrt": "1 / __builtin_sqrt(a)",
    "ex2": "__builtin_exp2(a)",
    "lg2": "__builtin_log2(a)",
    "sin": "__builtin_sin(a)",
    "cos": "__builtin_cos(a)",
    "tanh": "__builtin_tanh(a)",
    "copysign": "__builtin_copysign{f}(b, a)",
}
# `T` is the type, `W` one that is twice as wide, and `N` its bits. A device does not trap on division.
INTEGER_OPERATIONS = {
    "add": "a + b",
    "sub": "a - b",
    "neg": "-a",
    "abs": "a < 0 ? -a : a",
    "max": "a > b ? a : b",
    "min": "a < b ? a : b",
    "mul.lo": "(u64)a * b",
    "mul.hi": "(W)a * b >> N",
    "mad.lo": "(u64)a * b + c",
    "mad.hi": "((W)a * b >> N) + c",
    "div": "b == 0 ? -1 : b == (T)-1 && b < 0 ? -a : a / b",
    "rem": "b == 0 ? a : b == (T)-1 && b < 0 ? 0 : a % b",
    "and": "a & b",
    "or": "a | b",
    "xor": "a ^ b",
    "not": "~a",
    "cnot": "!a",
    "popc": "__builtin_popcountll(a)",
    "clz": "N - bit_length(a)",
    "brev": "reverse_bits(a, N)",
    "bfind": "bit_length(a < 0 ? ~a : a) - 1",
    "bfind.shiftamt": "a ? N - bit_length(a) : -1",
    "prmt": "permute(a, b, c)",
    "lop3": "look_up(a, b, c, d)",
    "shf.l.wrap": "((u64)b << 32 | a) << (c & 31) >> 32",
    "shf.r.wrap": "((u64)b << 32 | a) >> (c & 31)",
    "shf.l.clamp": "((u64)b << 32 | a) << (c < 32 ? c : 32) >> 32",
    "shf.r.clamp": "((u64)b << 32 | a) >> (c < 32 ? c : 32)",
    "bmsk.clamp": "a >= 32 ? 0 : low_bits(b) << a",
    "shl": "b >= N ? 0 : (u64)a << b",
    "shr": "b >= N ? -(a < 0) : a >> b",
    "bfe": "extract_field(a, b & 255, c & 255, N, (T)-1 < 0)",
    "bfi": "insert_field(a, b, c & 255, d & 255)",
}
COUNTS_FROM = {"shl": 1, "shr": 1, "bfe": 1, "bfi": 2}  # From this operand on, they are 32-bit counts.
ATOMICS = {
    "exch": "b",
    "cas": "a == b ? c : a",
    "inc": "a >= b ? 0 : a + 1",
    "dec": "a == 0 || a > b ? b : a - 1",
}
FLOAT_TESTS = {"finite": "isfinite", "infinite": "isinf", "notanumber": "isnan", "normal": "isnormal"}
# One thread runs at a time and memory is coherent, so hints about caches and ordering change nothing.
MEMORY_HINTS = re.compile(
    r"global|local|param|const|shared|shared::cta|param::\w+|nc|volatile|relaxed|acquire|release|acq_rel|weak"
    r"|gpu|cta|sys|c[agsvw]|lu|wb|wt|L[12]::\w+|v[24]"
)
WITHOUT_EFFECT = {"membar", "fence", "nanosleep", "griddepcontrol", "prefetch"}
SYNCHRONISING = re.compile(r"\b(bar|barrier|shfl|vote|match|redux|activemask)\.")


class UnknownInstruction(NotImplementedError):
    pass


def bits(kind):
    return 1 if kind == "pred" else int(kind[1:])


def c_type(kind):
    return "_Bool" if kind == "pred" else kind.replace("b", "u")


class Instruction:
    """`scope` turns PTX's names into C's."""

    def __init__(self, opcode, operands, scope):
        self.opcode, self.operands, self.scope = opcode, operands, scope
        self.name, *parts = opcode.split(".")
        self.types = [part for part in parts if TYPE.fullmatch(part)]
        self.flags = [part for part in parts if part not in self.types]
        self.flushes = self.take("ftz")

    def take(self, *known):
        """The one of these flags that it has. A flag that nothing takes is an error."""
        found = next((flag for flag in self.flags if flag in known), None)
        self.flags = [flag for flag in self.flags if flag != found]
        return found

    def read(self, operand, kind):
        if operand.startswith("!"):
            return f"!{self.read(operand[1:], kind)}"
        if re.fullmatch(r"0[fFdD][0-9a-fA-F]{8,16}", operand):
            raw = f"0x{operand[2:]}ULL"
            value = f"({kind})as_f{4 * len(operand[2:])}({raw})" if kind[0] == "f" else raw
        elif kind[0] == "f":
            value = f"as_{kind}({self.scope.value(operand)})"
        else:
            value = f"({c_type(kind)}){self.scope.value(operand)}"
        return f"flush({value})" if self.flushes and kind == "f32" else value

    def write(self, operand, kind, value):
        if operand == "_":
            return f"{value};"
        if kind[0] == "f":
            value = f"bits_{kind}({f'flush({value})' if self.flushes and kind == 'f32' else value})"
        return f"{self.scope.value(operand)} = ({c_type(kind.replace('f', 'u'))})({value});"

    def bind(self, operands, kinds, qualifier=""):
        named = zip("abcd", operands, kinds, strict=False)
        return " ".join(
            f"{qualifier}{c_type(kind)} {name} = {self.read(x, kind)};" for name, x, kind in named
        )

    def rounded(self, kinds, expression):
        """From the operands after the first, as a, b and c, into the first."""
        kind, mode = self.types[0], self.take("rn", *ROUNDINGS)
        if mode in ROUNDINGS:
            expression = f"ROUNDED({ROUNDINGS[mode]}, {kind}, {expression})"
        if self.take("sat"):
            expression = f"SATURATE({expression})"
        bound = self.bind(self.operands[1:], kinds, "volatile " if mode in ROUNDINGS else "")
        return bound + self.write(self.operands[0], kind, expression)

    def float_arithmetic(self):
        kind = self.types[0]
        self.take("approx", "full")
        expression = FLOAT_OPERATIONS[self.name].format(f="f" if kind == "f32" else "")
        if self.take("NaN"):
            expression = f'a != a || b != b ? __builtin_nan("") : {expression}'
        return self.rounded([kind] * 3, expression)

    def integer_arithmetic(self):
        kind, (target, *sources) = self.types[0], self.operands
        wide = f"{c_type(kind)[0]}{2 * bits(kind)}"
        if self.take("wide"):
            product = f"({wide})a * b" + (" + c" if self.name == "mad" else "")
            return self.bind(sources, [kind, kind, wide]) + self.write(target, wide, product)
        if self.name in ("add", "addc", "sub", "subc", "mad", "madc") and (
            self.name[-1] == "c" or "cc" in self.flags
        ):
            return self.with_carry(kind, wide)
        key, self.flags = ".".join([self.name, *self.flags]), []
        expression = "!a" if (key, kind) == ("not", "pred") else INTEGER_OPERATIONS[key]
        names = {"T": c_type(kind), "W": wide, "N": str(bits(kind))}
        expression = re.sub(r"\b[TWN]\b", lambda match: names[match[0]], expression)
        kinds = [kind] * COUNTS_FROM.get(key, 4) + ["u32"] * 3
        return self.bind(sources, kinds) + self.write(target, kind, expression)

    def with_carry(self, kind, wide):
        unsigned, half = f"u{bits(kind)}", self.take("lo", "hi")
        first = {None: "a", "lo": f"({wide})a * b", "hi": f"({wide})a * b >> {bits(kind)}"}[half]
        sign, carry = "-" if self.name.startswith("sub") else "+", "carry" if self.name[-1] == "c" else "0"
        total = (
            f"u128 t = (u128)({unsigned})({first}) {sign} ({unsigned}){'c' if half else 'b'} {sign} {carry};"
        )
        kept = f"carry = t >> {bits(kind)} & 1;" if self.take("cc") else ""
        return (
            self.bind(self.operands[1:], [kind] * 3) + total + kept + self.write(self.operands[0], kind, "t")
        )

    def condition(self, kind):
        """Of setp and set, on a and b."""
        test = self.flags.pop(0)
        test = UNSIGNED_COMPARISONS.get(test, test)
        unordered = "(a != a || b != b)" if kind[0] == "f" else "0"
        if test in ("nan", "num"):
            return unordered if test == "nan" else f"!{unordered}"
        ordered = f"a {COMPARISONS[test[:2]]} b"
        return f"({unordered} || {ordered})" if test[2:] == "u" else f"(!{unordered} && {ordered})"

    def op_setp(self):
        kind, (targets, *sources) = self.types[-1], self.operands
        condition, logic = self.condition(kind), self.take(*LOGIC)
        joined = f" {LOGIC[logic]} c" if logic else ""
        statement = self.bind(sources, [kind, kind, "pred"])
        if self.name == "set":
            truth = "1" if self.types[0][0] == "f" else "-1"
            return statement + self.write(targets, self.types[0], f"({condition}{joined}) ? {truth} : 0")
        for target, negation in zip(targets.split("|"), ("", "!"), strict=False):
            statement += self.write(target.strip(), "pred", f"{negation}{condition}{joined}")
        return statement

    op_set = op_setp

    def op_selp(self):
        kind = self.types[0]
        return self.bind(self.operands[1:], [kind, kind, "pred"]) + self.write(
            self.operands[0], kind, "c ? a : b"
        )

    def op_testp(self):
        test = FLOAT_TESTS[self.flags.pop()]
        return self.write(
            self.operands[0], "pred", f"__builtin_{test}({self.read(self.operands[1], self.types[0])})"
        )

    def op_mov(self):
        kind, (target, source) = self.types[0].replace("f", "b"), self.operands
        if not isinstance(target, list) and not isinstance(source, list):
            return self.write(target, self.types[0], self.read(source, self.types[0]))
        width = bits(kind) // len(source if isinstance(source, list) else target)
        if isinstance(source, list):
            parts = (
                f"({c_type(kind)}){self.read(x, f'u{width}')} << {k * width}" for k, x in enumerate(source)
            )
            return self.write(target, kind, " | ".join(parts))
        parts = (self.write(x, f"u{width}", f"a >> {k * width}") for k, x in enumerate(target))
        return self.bind([source], [kind]) + "".join(parts)

    def op_cvt(self):
        to, source = self.types
        expression = "a"
        if whole := self.take(*TO_INTEGER):
            expression = f"__builtin_{TO_INTEGER[whole]}(a)"
        if to[0] == "f":
            return self.rounded([source], f"({to}){expression}")
        if self.take("sat") or source[0] == "f":
            size = bits(to) - (to[0] == "s")
            least, greatest = f"-((s128)1 << {size})" if to[0] == "s" else "0", f"(((s128)1 << {size}) - 1)"
            from_nan = f"1ULL << {bits(to) - 1}" if 64 in (bits(to), bits(source)) else "0"
            expression = f"a != a ? {from_nan} : CLAMP({to}, {expression}, {least}, {greatest})"
        return self.bind(self.operands[1:], [source]) + self.write(self.operands[0], to, expression)

    def op_cvta(self):
        sign, space = "-" if self.take("to") else "+", self.flags.pop()
        offset = f" {sign} (u64)vgpu.shared" if space.startswith("shared") else ""
        return self.write(self.operands[0], "u64", self.read(self.operands[1], "u64") + offset)

    def pointer(self, operand, kind, count=1):
        """Declares `p`."""
        base, _, offset = operand.strip("[] ").partition("+")
        address = f"{self.read(base.strip(), 'u64')} + {offset or 0}"
        if any(flag.startswith("shared") for flag in self.flags):
            address = f"(u64)vgpu.shared + (u32)({address})"
        if not any(flag.startswith("param") for flag in self.flags):
            address = f"aligned({address}, {count * bits(kind) // 8})"
        qualifier = "volatile " if {"volatile", "relaxed", "acquire"} & set(self.flags) else ""
        self.flags = [flag for flag in self.flags if not MEMORY_HINTS.fullmatch(flag)]
        counted = self.scope.sites.access(self.opcode) if self.scope.sites else ""
        return f"{qualifier}{c_type(kind)}* p = (void*)({address});{counted}"

    def op_ld(self):
        kind, (targets, address) = self.types[0], self.operands
        targets = targets if isinstance(targets, list) else [targets]
        return self.pointer(address, kind, len(targets)) + "".join(
            self.write(x, kind, f"p[{k}]") for k, x in enumerate(targets)
        )

    op_ldu = op_ld

    def op_st(self):
        kind, (address, sources) = self.types[0], self.operands
        sources = sources if isinstance(sources, list) else [sources]
        return self.pointer(address, kind, len(sources)) + "".join(
            f"p[{k}] = {self.read(x, kind)};" for k, x in enumerate(sources)
        )

    def op_atom(self):
        kind = self.types[0]
        target, address, *sources = self.operands if self.name == "atom" else ["_", *self.operands]
        self.flushes = kind == "f32" and "shared" not in self.flags
        self.take("noftz")
        statement = self.pointer(address, kind) + f"{c_type(kind)} a = *p;"
        for name, source in zip("bc", sources, strict=False):
            statement += f"{c_type(kind)} {name} = {self.read(source, kind)};"
        operation = self.flags.pop()
        updated = (
            "flush(flush(a) + b)" if self.flushes else ATOMICS.get(operation) or INTEGER_OPERATIONS[operation]
        )
        return f"{statement} *p = {updated}; {self.write(target, kind, 'a')}"

    op_red = op_atom

    def op_bar(self):
        self.take("cta"), self.take("aligned"), self.take("sync")
        if self.take("warp"):
            return f"u32 lanes; vgpu_exchange({self.read(self.operands[0], 'u32')}, 0, &lanes);"
        if not self.take("red"):
            (_,) = self.operands  # A barrier for only some threads has a second.
            return "vgpu_barrier(0);"
        target, _, vote = self.operands
        operation, vote = self.take("popc", "or", "and"), self.read(vote, "pred")
        return self.write(
            target,
            self.types[0],
            f"!vgpu_barrier(!{vote})" if operation == "and" else f"vgpu_barrier({vote})",
        )

    op_barrier = op_bar

    def op_shfl(self):
        self.take("sync")
        target, _, is_valid = self.operands[0].partition("|")
        call = f"shuffle(SHUFFLE_{self.take('up', 'down', 'bfly', 'idx')}, a, b, c, d, &valid)"
        statement = (
            "_Bool valid;"
            + self.bind(self.operands[1:], ["u32"] * 4)
            + self.write(target.strip(), "u32", call)
        )
        return statement + (self.write(is_valid.strip(), "pred", "valid") if is_valid else "")

    def op_vote(self):
        self.take("sync")
        results = {"ballot": "yes", "any": "yes != 0", "all": "yes == lanes", "uni": "!yes || yes == lanes"}
        statement = (
            self.bind(self.operands[1:], ["pred", "u32"]) + "u32 lanes, yes = matching(a, 1, b, &lanes);"
        )
        return statement + self.write(self.operands[0], self.types[0], results[self.flags.pop()])

    def op_match(self):
        self.take("sync"), self.take("any")
        statement = self.bind(self.operands[1:], [self.types[0], "u32"]) + "u32 lanes;"
        return statement + self.write(self.operands[0], "u32", "matching(a, a, b, &lanes)")

    def op_redux(self):
        self.take("sync")
        kind, (target, value, mask) = self.types[0], self.operands
        parts = (
            c_type(kind),
            self.read(value, kind),
            self.read(mask, "u32"),
            INTEGER_OPERATIONS[self.flags.pop()],
        )
        return self.write(target, kind, f"OVER_LANES({', '.join(parts)})")

    def op_activemask(self):
        return "u32 lanes; vgpu_exchange(0, 0, &lanes);" + self.write(self.operands[0], "u32", "lanes")

    def op_bra(self):
        self.take("uni")
        return f"goto {self.scope.label(self.operands[0])};"

    def op_brx(self):
        self.take("uni"), self.take("idx")
        targets = self.scope.branch_targets[self.operands[1]]
        cases = "".join(f"case {k}: goto {self.scope.label(label)};" for k, label in enumerate(targets))
        return f"switch ({self.read(self.operands[0], 'u32')}) {{ {cases} }}"

    def op_call(self):
        self.take("uni")
        (function,) = (operand for operand in self.operands if not isinstance(operand, list))
        if function == "__assertfail":
            return 'vgpu_trap("an assertion failed"); return;'
        passed = [
            self.scope.value(x) for operand in self.operands if isinstance(operand, list) for x in operand
        ]
        return f"{self.scope.function(function)}({', '.join(passed)});"

    def op_ret(self):
        self.take("uni")
        return "return;"

    op_exit = op_ret

    def op_trap(self):
        return 'vgpu_trap("trap"); return;'

    def to_c(self):
        if self.name in WITHOUT_EFFECT:
            return ";"
        try:
            is_float = self.types[0][0] == "f" if self.types else False
            generic = self.float_arithmetic if is_float else self.integer_arithmetic
            statement = getattr(self, f"op_{self.name}", generic)()
        except (KeyError, IndexError, ValueError) as error:
            raise UnknownInstruction(f"unknown instruction {self.opcode} ({error!r})") from error
        if self.flags:
            raise UnknownInstruction(f"unknown instruction {self.opcode}")
        return f"{{ {statement} }}"
