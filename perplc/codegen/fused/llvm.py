"""Print the loop IR as LLVM, and compile that. Pointers are written with their types, which every LLVM reads."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import Any, assert_never

import llvmlite.binding as llvm

from perplc.codegen.fused.ir import Builder, For, If, Instruction, Label, Memory, Statement, Type, Value, Variable
from perplc_runtime.inputs.routines import PREFIX
from perplc_runtime.native.code import Target, initialize_llvm

SCALARS = {"int": "i64", "float": "double", "bool": "i1", "int32": "i32", "int16": "i16", "float32": "float"}
ON_INTS = {
    "add": "add",
    "sub": "sub",
    "mul": "mul",
    "div": "sdiv",
    "and": "and",
    "or": "or",
    "xor": "xor",
    "shl": "shl",
    "shr": "ashr",
    "lshr": "lshr",
    "<": "icmp slt",
    "<=": "icmp sle",
    "==": "icmp eq",
    "!=": "icmp ne",
    "below": "icmp ult",
}
ON_FLOATS = {
    "add": "fadd nsz",
    "sub": "fsub nsz",
    "mul": "fmul nsz",
    "div": "fdiv",
    "<": "fcmp olt",
    "<=": "fcmp ole",
    "==": "fcmp oeq",
    "!=": "fcmp une",
}
CONVERSIONS = {
    ("int32", "int"): "sext",
    ("int", "int32"): "trunc",
    ("int", "int16"): "trunc",
    ("float32", "float"): "fpext",
    ("float", "float32"): "fptrunc",
    ("int", "float"): "sitofp",
    ("float", "int"): "fptosi",
    ("bool", "int"): "zext",
}


def show(functions: Sequence[Builder], target: Target) -> str:
    """Those with the `PREFIX` are exported. None is inlined, so a call is a barrier for the floating-point flags."""
    declared: dict[str, str] = {}
    width = 64 * target.lanes
    attributes = f'noinline nounwind "prefer-vector-width"="{width}" "min-legal-vector-width"="{width}"'
    texts = [_Printer(each, declared).function(each.name.startswith(PREFIX), attributes) for each in functions]
    needed = [text for name, text in declared.items() if all(name != each.name for each in functions)]
    return "\n".join([*texts, *needed, '!0 = !{!"branch_weights", i32 1, i32 200}', ""])


def compile_module(text: str, target: Target, optimize: bool = True) -> tuple[Any, Any]:
    """The module and the machine that emits it. Vectors and unrolling are as the text has them."""
    initialize_llvm()
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        target.cpu, target.features, opt=2 * optimize, reloc="pic", codemodel="small"
    )
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    if not optimize:
        return module, machine
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = False
    options.loop_unrolling = options.loop_interleaving = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return module, machine


def _type(type: Type) -> str:
    return SCALARS[type.kind] if type.lanes == 1 else f"<{type.lanes} x {SCALARS[type.kind]}>"


def _name(value: Value) -> str:
    if value.constant is None:
        return f"%v{value.number}"
    is_float = value.type.kind == "float"
    text = "0x" + struct.pack(">d", value.constant).hex() if is_float else str(value.constant).lower()
    return (
        text if value.type.lanes == 1 else f"<{', '.join([f'{SCALARS[value.type.kind]} {text}'] * value.type.lanes)}>"
    )


def _typed(value: Value) -> str:
    return f"{_type(value.type)} {_name(value)}"


class _Printer:
    def __init__(self, builder: Builder, declared: dict[str, str]) -> None:
        self.builder, self.declared = builder, declared
        self.lines: list[str] = []
        self.count = 0

    def function(self, is_exported: bool, attributes: str) -> str:
        parameters = []
        for each in self.builder.parameters:
            if isinstance(each, Memory):
                known = self.builder.known_sizes.get(each.number)
                promises = "noalias " * (each.is_fixed or not self.builder.is_shared)
                parameters.append(
                    f"double* {promises}{f'dereferenceable({8 * known}) ' if known else ''}%m{each.number}"
                )
            else:
                parameters.append(_typed(each))
        self.lines += [f"%x{each.number} = alloca {_type(each.type)}" for each in self.builder.variables]
        self.block(self.builder.body)
        head = f"define {'' if is_exported else 'internal '}i64 @{self.builder.name}({', '.join(parameters)})"
        return "\n  ".join([f"{head} {attributes} {{", *self.lines, "ret i64 0"]) + "\n}"

    def fresh(self) -> str:
        self.count += 1
        return f"t{self.count}"

    def let(self, text: str) -> str:
        self.lines.append(f"%{(name := self.fresh())} = {text}")
        return f"%{name}"

    def block(self, statements: Sequence[Statement]) -> None:
        for statement in statements:
            match statement:
                case Instruction(result, operation, arguments):
                    text = self.instruction(operation, result.type if result else Type("int"), arguments)
                    self.lines.append(f"{_name(result)} = {text}" if result else text)
                case If(test, yes, no, is_rare):
                    label = self.fresh()
                    self.lines.append(f"br {_typed(test)}, label %{label}y, label %{label}n" + ", !prof !0" * is_rare)
                    for side, body in (("y", yes), ("n", no)):
                        self.lines.append(f"{label}{side}:")
                        self.block(body)
                        self.lines.append(f"br label %{label}")
                    self.lines.append(f"{label}:")
                case Label(number, body):
                    self.block(body)
                    self.lines += [f"br label %l{number}", f"l{number}:"]
                case For(counter, first, last, step, body):
                    label, index = self.fresh(), _name(counter)
                    self.lines += [f"br label %{label}s", f"{label}s:", f"br label %{label}h", f"{label}h:"]
                    self.lines.append(f"{index} = phi i64 [{_name(first)}, %{label}s], [%{label}i, %{label}e]")
                    more = self.let(f"icmp sle i64 {index}, {_name(last)}")
                    self.lines += [f"br i1 {more}, label %{label}b, label %{label}", f"{label}b:"]
                    self.block(body)
                    self.lines += [f"br label %{label}e", f"{label}e:", f"%{label}i = add nsw i64 {index}, {step}"]
                    self.lines += [f"br label %{label}h", f"{label}:"]
                case _:
                    assert_never(statement)

    def pointer(self, memory: Memory, index: Value | None, type: Type) -> str:
        scalar, base = SCALARS[memory.kind], f"%m{memory.number}"
        if memory.address is not None:
            base = self.let(f"inttoptr {_typed(memory.address)} to {scalar}*")
        if memory.is_view:
            base = self.let(f"bitcast double* {base} to {scalar}*")
        if index is not None:
            base = self.let(f"getelementptr {scalar}, {scalar}* {base}, {_typed(index)}")
        return f"{_type(type)}* {self.let(f'bitcast {scalar}* {base} to {_type(type)}*')}"

    def call(self, name: str, type: Type, arguments: Sequence[Value | Memory], flags: str = "") -> str:
        texts = [_typed(a) if isinstance(a, Value) else self.pointer(a, None, Type(a.kind)) for a in arguments]
        types = [_type(a.type) if isinstance(a, Value) else SCALARS[a.kind] + "*" for a in arguments]
        self.declared[name] = f"declare {_type(type)} @{name}({', '.join(types)})"
        return f"call {flags}{_type(type)} @{name}({', '.join(texts)})"

    def shuffle(self, vector: str, type: Type, lanes: Sequence[int]) -> str:
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return f"shufflevector {_type(type)} {vector}, {_type(type)} undef, {mask}"

    def instruction(self, operation: str, type: Type, arguments: tuple[Any, ...]) -> str:
        text = _type(type)
        match operation, arguments:
            case "get", (Variable() as variable,):
                return f"load {text}, {text}* %x{variable.number}"
            case "set", (Variable() as variable, value):
                return f"store {_typed(value)}, {_type(variable.type)}* %x{variable.number}"
            case "load", (memory, index):
                return f"load {text}, {self.pointer(memory, index, type)}, align {_alignment(memory)}"
            case "store", (memory, index, value):
                return f"store {_typed(value)}, {self.pointer(memory, index, value.type)}, align {_alignment(memory)}"
            case "acquire", (memory, index):
                return f"load atomic {text}, {self.pointer(memory, index, type)} acquire, align 8"
            case "release", (memory, index, value):
                return f"store atomic {_typed(value)}, {self.pointer(memory, index, value.type)} release, align 8"
            case "prefetch", (memory, index):
                self.declared["prefetch"] = "declare void @llvm.prefetch.p0i8(i8*, i32, i32, i32)"
                address = self.let(f"bitcast {self.pointer(memory, index, Type(memory.kind))} to i8*")
                return f"call void @llvm.prefetch.p0i8(i8* {address}, i32 0, i32 3, i32 1)"
            case "min" | "max", (one, other):
                smaller, larger = (other, one) if operation == "min" else (one, other)
                test = self.let(self.instruction("<", type, (smaller, larger)))
                return f"select {_type(Type('bool', type.lanes))} {test}, {_typed(other)}, {_typed(one)}"
            case "upper min" | "upper max", (one, other):
                halves = Type("int32", 2 * type.lanes) if type.lanes > 1 else type
                left, right = (self.let(f"bitcast {_typed(each)} to {_type(halves)}") for each in (one, other))
                test = self.let(f"icmp {'ult' if operation == 'upper min' else 'ugt'} {_type(halves)} {left}, {right}")
                sides = f"{_type(halves)} {left}, {_type(halves)} {right}"
                chosen = self.let(f"select {_type(Type('bool', halves.lanes))} {test}, {sides}")
                return f"bitcast {_type(halves)} {chosen} to {text}"
            case "select", _:
                return f"select {', '.join(map(_typed, arguments))}"
            case "fma", _:
                return self.call(f"llvm.fmuladd.{f'v{type.lanes}' * (type.lanes > 1)}f64", type, arguments, "nsz ")
            case "opaque", (value,):
                return f'call {text} asm "", "=r,0"({_typed(value)})'
            case "bits", (value,):
                return f"bitcast {_typed(value)} to {text}"
            case "convert", (value,):
                return f"{CONVERSIONS[value.type.kind, type.kind]} {_typed(value)} to {text}"
            case "broadcast", (value,):
                first = self.let(f"insertelement {text} undef, {_typed(value)}, i32 0")
                return self.shuffle(first, type, [0] * type.lanes)
            case "reverse", (value,):
                return self.shuffle(_name(value), type, range(type.lanes)[::-1])
            case "vector", _:
                made = "undef"
                for lane, value in enumerate(arguments[:-1]):
                    made = self.let(f"insertelement {text} {made}, {_typed(value)}, i32 {lane}")
                return f"insertelement {text} {made}, {_typed(arguments[-1])}, i32 {type.lanes - 1}"
            case "lane", (value, lane):
                return f"extractelement {_typed(value)}, i32 {lane}"
            case "any", (value,):
                lanes = value.type.lanes
                return f"icmp ne i{lanes} {self.let(f'bitcast {_typed(value)} to i{lanes}')}, 0"
            case "call", (name, *values):
                return self.call(name, type, values)
            case "return", (value,):
                self.lines.append(f"ret {_typed(value)}")
                return f"{self.fresh()}:"
            case "jump", (number,):
                self.lines.append(f"br label %l{number}")
                return f"{self.fresh()}:"
            case "require", (test, status):
                label = self.fresh()
                self.lines += [f"br {_typed(test)}, label %{label}, label %{label}f", f"{label}f:", f"ret i64 {status}"]
                return f"{label}:"
        one, other = arguments
        return f"{(ON_FLOATS if one.type.kind == 'float' else ON_INTS)[operation]} {_typed(one)}, {_name(other)}"


def _alignment(memory: Memory) -> int:
    return {"int16": 2, "int32": 4, "float32": 4}.get(memory.kind, 8)
