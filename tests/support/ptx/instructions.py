"""One PTX instruction as a C statement. An instruction that is not known here is an error."""

import re

_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_COMPARISONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_FLOAT_FUNCTIONS = {"fma": "fma", "abs": "fabs", "min": "fmin", "max": "fmax", "sqrt": "sqrt"}
_FLOAT_FUNCTIONS |= {"ex2": "exp2", "lg2": "log2"}
_ROUNDINGS = {"rzi": "trunc", "rni": "nearbyint", "rmi": "floor", "rpi": "ceil"}


def name_in_c(name):
    """The machine's own registers, such as %tid.x, keep their names."""
    if "." in name:
        return name[1:].replace(".", "_")
    return "v_" + name.replace("%", "P").replace("$", "S")


def bits_of(kind):
    return 8 if kind == "pred" else int(kind[1:])


def read(operand, kind):
    operand = operand.strip()
    if operand.startswith("!"):
        return f"(!{read(operand[1:], kind)})"
    if re.match("0[dDfF]", operand):
        bits = f"0x{operand[2:]}ull"
    elif re.match(r"-?\d", operand):
        bits = f"{int(operand.rstrip('U'), 0) % 2**64}ull"
    else:
        bits = f"(u64){name_in_c(operand)}"
    if kind == "pred":
        return f"({bits} != 0)"
    return f"as_{kind}({bits})" if kind[0] == "f" else f"(({kind}){bits})"


def write(register, kind, value):
    if register == "_":
        return ""
    if kind == "pred":
        return f"{name_in_c(register)} = ({value}) != 0;"
    bits = f"of_{kind}({value})" if kind[0] == "f" else f"(u64)({kind})({value})"
    return f"{name_in_c(register)} = {bits};"


def _listed(operand):
    return re.findall(r"[^\s,(){}]+", operand)


class Instruction:
    def __init__(self, text, line):
        self.text, self.line = text, line
        code, _, rest = text.partition(" ")
        self.name, *self.suffixes = code.split(".")
        self.kind = self.suffixes[-1] if self.suffixes else ""
        self.operands = [one.strip() for one in re.findall(r"\{.*?\}|\(.*?\)|[^,\s][^,]*", rest)]

    @property
    def is_counted(self):
        """The assembler removes most moves."""
        return self.name not in ("mov", "cvta") and "param" not in self.suffixes

    @property
    def float64_work(self):
        """A division or a root is a routine of several instructions."""
        plain = "mov", "ld", "st", "selp", "neg", "abs", "atom", "red", "copysign"
        if "f64" not in self.suffixes or self.name in plain:
            return 0
        return 8 if self.name in ("div", "sqrt", "rcp") and "rn" in self.suffixes else 1

    def in_c(self):
        general = self._float if self.kind.startswith("f") else self._whole
        found = getattr(self, f"_{self.name}", general)()
        if found is None:
            raise NotImplementedError(f"line {self.line}: {self.text}")
        return found

    def _source(self, position, kind=None):
        return read(self.operands[position], kind or self.kind)

    def _result(self, value, kind=None):
        return write(self.operands[0], kind or self.kind, value)

    def _bra(self):
        return f"goto {name_in_c(self.operands[0])};"

    def _brx(self):
        return f"goto *{name_in_c(self.operands[1])}[{self._source(0, 'u32')}];"

    def _ret(self):
        return "return;"

    def _trap(self):
        return "abort();"

    def _barrier(self):
        return "barrier();"

    def _call(self):
        function = next(one for one in self.operands if not one.startswith("("))
        lists = [name for one in self.operands if one != function for name in _listed(one)]
        return f"{name_in_c(function)}({', '.join(map(name_in_c, lists))});"

    def _cell(self, operand, access, count=1):
        base, _, offset = operand.strip("[]").replace(" ", "").partition("+")
        address = f"{read(base, 'u64')} + ({offset or 0}ll)"
        if "param" not in self.suffixes:
            address = (
                f"checked({address}, {bits_of(self.kind) // 8 * count}, {access}, {self.line})"
            )
        return f"{self.kind} *cell = (void *)({address});"

    def _ld(self):
        targets = _listed(self.operands[0])
        loads = (write(one, self.kind, f"cell[{position}]") for position, one in enumerate(targets))
        return f"{{{self._cell(self.operands[1], 'READ', len(targets))} {' '.join(loads)}}}"

    def _st(self):
        values = _listed(self.operands[1])
        stores = (
            f"cell[{position}] = {read(one, self.kind)};" for position, one in enumerate(values)
        )
        return f"{{{self._cell(self.operands[0], 'WRITE', len(values))} {' '.join(stores)}}}"

    def _atom(self):
        if "add" not in self.suffixes:
            return None
        target, address, amount = ["_", *self.operands][-3:]
        change = f"{self.kind} old = *cell; *cell += {read(amount, self.kind)};"
        return f"{{{self._cell(address, 'ADD')} {change} {write(target, self.kind, 'old')}}}"

    _red = _atom

    def _mov(self):
        targets, sources = map(_listed, self.operands)
        width = bits_of(self.kind) // max(len(targets), len(sources))
        if len(targets) > 1:
            parts = (
                write(one, f"b{width}", f"whole >> {width * position}")
                for position, one in enumerate(targets)
            )
            return f"{{u64 whole = {self._source(1)}; {' '.join(parts)}}}"
        if len(sources) > 1:
            parts = (
                f"(u64){read(one, f'b{width}')} << {width * i}" for i, one in enumerate(sources)
            )
            return self._result(" | ".join(parts))
        return self._result(self._source(1))

    _cvta = _mov

    def _cvt(self):
        target, value = self.suffixes[-2], self._source(1)
        if {"rz", "rm", "rp"} & set(self.suffixes):
            return None
        if rounding := _ROUNDINGS.get(self.suffixes[0]):
            value = f"{rounding}({value})"
        if self.kind[0] == "f" and target[0] != "f":
            value = f"to_{'' if target[0] == 's' else 'un'}signed({value}, {bits_of(target)})"
        elif "sat" in self.suffixes:
            value = f"fmin(fmax({value}, 0), 1)" if target[0] == "f" else None
        return value and self._result(f"({target})({value})", target)

    def _setp(self):
        if len(self.operands) != 3:
            return None
        test, a, b = self.suffixes[0], self._source(1), self._source(2)
        if self.kind[0] != "f":
            return self._result(f"{a} {_COMPARISONS[test]} {b}", "pred")
        unordered = f"isunordered({a}, {b})"
        if test in ("nan", "num"):
            return self._result(unordered if test == "nan" else f"!{unordered}", "pred")
        unless_nan = f"{unordered} ||" if test.endswith("u") else f"!{unordered} &&"
        return self._result(f"{unless_nan} {a} {_COMPARISONS[test[:2]]} {b}", "pred")

    def _selp(self):
        return self._result(f"{self._source(3, 'pred')} ? {self._source(1)} : {self._source(2)}")

    def _float(self):
        values = [self._source(position) for position in range(1, len(self.operands))]
        single = "f" if self.kind == "f32" else ""
        if self.suffixes == ["rm", "f32"] and self.name == "fma":
            return self._result("rounded_down((f64){} * {} + {})".format(*values))
        if {"rz", "rm", "rp", "sat"} & set(self.suffixes):
            return None
        if self.name in _SIGNS:
            return self._result(f" {_SIGNS[self.name]} ".join(values))
        if self.name in _FLOAT_FUNCTIONS:
            return self._result(f"{_FLOAT_FUNCTIONS[self.name]}{single}({', '.join(values)})")
        forms = {"neg": "-{0}", "rcp": "1 / {0}", "rsqrt": f"1 / sqrt{single}({{0}})"}
        forms["copysign"] = f"copysign{single}({{1}}, {{0}})"
        if self.name not in forms:
            return None
        value = forms[self.name].format(*values)
        if self.suffixes == ["approx", "ftz", "f64"]:  # only its upper half is worked out
            value = f"as_f64(of_f64({value}) >> 32 << 32)"
        return self._result(value)

    def _product(self):
        bits, part = bits_of(self.kind), self.suffixes[0]
        kind = f"{self.kind[0]}{2 * bits}" if part == "wide" else self.kind
        value = f"(u64){self._source(1)} * (u64){self._source(2)}"
        if part == "hi":
            wide = "__int128" if self.kind[0] == "s" else "unsigned __int128"
            value = f"(u64)(({wide}){self._source(1)} * {self._source(2)} >> {bits})"
        if self.name == "mad":
            value += f" + (u64){self._source(3, kind)}"
        return self._result(value, kind)

    def _whole(self):
        if self.name in ("mul", "mad"):
            return self._product()
        if len(self.suffixes) != 1:
            return None
        bits, count = bits_of(self.kind), len(self.operands)
        # {0} and {1} have the instruction's type, and {2} is the second as a u32.
        forms = {name: f"(u64){{0}} {sign} (u64){{1}}" for name, sign in _SIGNS.items()} | {
            "div": "{1} ? {0} / {1} : -1",
            "rem": "{1} ? {0} % {1} : -1",
            "not": "!{0}" if self.kind == "pred" else "~{0}",
            "neg": "-(u64){0}",
            "abs": "{0} < 0 ? -(u64){0} : (u64){0}",
            "min": "{0} < {1} ? {0} : {1}",
            "max": "{0} > {1} ? {0} : {1}",
            "shl": f"{{2}} >= {bits} ? 0 : (u64){{0}} << ({{2}} & 63)",
            "shr": f"{{2}} >= {bits} ? -({{0}} < 0) : {{0}} >> ({{2}} & 63)",
        }
        if self.name == "popc":
            return self._result(f"__builtin_popcountll({self._source(1)})", "u32")
        if self.name == "clz":
            value = self._source(1)
            return self._result(f"{value} ? __builtin_clzll({value}) - {64 - bits} : {bits}", "u32")
        if self.name in ("bfe", "bfi") and self.kind[0] != "s":
            start, length = self._source(count - 2, "u32"), self._source(count - 1, "u32")
            mask = f"((1ull << {length}) - 1)"
            if self.name == "bfe":
                return self._result(f"{self._source(1)} >> {start} & {mask}")
            kept = f"{self._source(2)} & ~({mask} << {start})"
            return self._result(f"{kept} | ({self._source(1)} & {mask}) << {start}")
        if self.name not in forms:
            return None
        values = self._source(1), self._source(count - 1), self._source(count - 1, "u32")
        return self._result(forms[self.name].format(*values))
