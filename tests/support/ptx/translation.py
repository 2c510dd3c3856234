"""The PTX of one kernel as a C file, which has the functions `entry` and `add_constants`."""

import re

from ptx.instructions import Instruction, bits_of, name_in_c, read

_CONSTANT = re.compile(
    r"^(?:\.\w+ )?\.(?:global|const) \.align \d+ \.(\w+) ([\w$]+)(?:\[(\d+)\])?(?: = (.*?))?;", re.M
)
_FUNCTION = re.compile(
    r"^(?:\.\w+ +)?\.(entry|func)\s+(\([^)]*\))?\s*([\w$]+)\s*(\([^)]*\))\s*(?:\.\w+.*\s*)*([;{])",
    re.M,
)
_VARIABLE = re.compile(r"\.(?:param|local)\s+(?:\.align \d+\s+)?\.(\w+)\s+([\w$]+)(?:\[(\d+)\])?")
_STATEMENT = re.compile(r"\s*(?:([{}])|([\w$]+):|([^;]+);)")


def _variables(text):
    """Each one's name in C, and its bytes."""
    return [
        (name_in_c(name), bits_of(kind) // 8 * int(count or 1))
        for kind, name, count in _VARIABLE.findall(text or "")
    ]


def parameter_bytes(ptx):
    (entry,) = (found for found in _FUNCTION.finditer(ptx) if found[1] == "entry")
    return sum(size for _, size in _variables(entry[4]))


def _declaration(text):
    if not text.startswith(".reg"):
        ((name, size),) = _variables(text)
        return f"_Alignas(16) u8 {name}[{max(size, 8)}];"
    names = []
    for name, count in re.findall(r"([%\w$]+)(?:<(\d+)>)?", re.sub(r"\.reg\s*\.\w+", "", text)):
        names += [f"{name}{number}" for number in range(int(count))] if count else [name]
    return f"u64 {', '.join(map(name_in_c, names))};"


def _body(ptx, start):
    """The statements from just inside a function's brace to its end."""
    depth, line, count, work = 1, ptx.count("\n", 0, start) + 1, 0, 0
    for found in _STATEMENT.finditer(ptx, start):
        brace, label, text = found[1], found[2], " ".join((found[3] or "").split())
        line += found[0].count("\n")
        guard = instruction = None
        if text and not text.startswith("."):
            guard, text = re.fullmatch(r"(?:@(\S+) )?(.*)", text).groups()
            instruction = Instruction(text, line)
            count, work = count + instruction.is_counted, work + instruction.float64_work
        # The counts are added up before any jump or any label that one can reach.
        if count and (label or (instruction and instruction.name in ("bra", "brx", "ret"))):
            yield f"instructions += {count}; float64_instructions += {work};"
            count = work = 0
        if instruction:
            yield (
                f"if ({read(guard, 'pred')}) {{{instruction.in_c()}}}"
                if guard
                else instruction.in_c()
            )
        elif label:
            last_label = name_in_c(label)
            yield f"{last_label}:;"
        elif text.startswith(".branchtargets"):
            targets = (f"&&{name_in_c(one.rstrip(','))}" for one in text.split()[1:])
            yield f"static void *{last_label}[] = {{{', '.join(targets)}}};"
        elif brace:
            yield brace
            depth += 1 if brace == "{" else -1
            if not depth:
                return
        elif not text.startswith(".pragma"):
            yield _declaration(text)


def _head(function):
    kind, results, name, parameters, _ = function.groups()
    names = [name for name, _ in _variables(results) + _variables(parameters)]
    if kind == "func":
        return f"static void {name_in_c(name)}({', '.join(f'u8 *{one}' for one in names)})", ""
    taken = (f"u8 *{one} = parameters[{position}];" for position, one in enumerate(names))
    return "void entry(void **parameters)", " ".join(taken)


def translate(ptx):
    ptx = re.sub("//.*", "", ptx.replace("\0", ""))
    lines, added = ['#include "machine.h"'], []
    for kind, name, count, values in _CONSTANT.findall(ptx):
        name = name_in_c(name)
        lines.append(
            f"static _Alignas(16) {kind} {name}[{count or 1}] = {{{values.strip('{}') or 0}}};"
        )
        added.append(f"add_constant({name}, sizeof {name});")
    lines.append(f"void add_constants(void) {{{' '.join(added)}}}")
    functions = list(_FUNCTION.finditer(ptx))
    lines += [f"{_head(function)[0]};" for function in functions]
    for function in functions:
        if function[5] == "{":
            lines += ["{} {{{}".format(*_head(function)), *_body(ptx, function.end())]
    return "\n".join(lines)
