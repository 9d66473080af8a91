"""A function's code as text, without what cannot change its results: comments, docstrings, annotations and layout."""

import ast
import dis
import functools
import linecache
import re
import types
import warnings
from collections.abc import Iterator
from typing import Any

# These vary with the code's layout, or with whether its imports were compiled together with it.
_FILLERS = ("CACHE", "EXTENDED_ARG", "NOP", "NOT_TAKEN", "PRECALL", "PUSH_NULL", "RESUME")
_UNREAD_FIELDS = ("annotation", "ctx", "kind", "returns", "type_comment", "type_params")
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_STARRED_FLAGS = 0x04 | 0x08  # *args and **kwargs


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """The code itself, and that of every function, class and comprehension inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def _argument_text(value: Any) -> str:
    if isinstance(value, types.CodeType):
        return bytecode_text(value)
    return ascii(sorted(map(ascii, value)) if isinstance(value, frozenset) else value)


def bytecode_text(code: types.CodeType) -> str:
    """What the running code does. It differs between versions of Python."""
    bytecode = dis.Bytecode(code)
    kept: list[dis.Instruction] = []
    places = {}
    for instruction in bytecode:
        places[instruction.offset] = len(kept)
        if instruction.opname not in _FILLERS:
            kept.append(instruction)
    steps = [
        (
            step.opname.replace("LOAD_METHOD", "LOAD_ATTR"),
            places[step.argval] if step.opcode in dis.hasjrel else _argument_text(step.argval),
        )
        for step in kept
    ]
    handlers = [
        [places.get(offset, len(kept)) for offset in (entry.start, entry.end, entry.target)]
        for entry in bytecode.exception_entries  # type: ignore[attr-defined]
    ]
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return repr((arguments, code.co_argcount, code.co_flags & _STARRED_FLAGS, steps, handlers))


def _tree_text(node: Any) -> str:
    """Like `ast.dump`, but the same in every version of Python."""
    if isinstance(node, list):
        return f"[{','.join(_tree_text(item) for item in node if not _is_docstring(item))}]"
    if not isinstance(node, ast.AST):
        return ascii(node)
    if isinstance(node, ast.JoinedStr):  # Python 3.12 puts empty pieces into f-strings
        return f"f{_tree_text([piece for piece in node.values if getattr(piece, 'value', None) != ''])}"
    fields = [(name, value) for name, value in ast.iter_fields(node) if name not in _UNREAD_FIELDS]
    parts = [f"{name}={_tree_text(value)}" for name, value in fields if value not in (None, [])]
    return f"{type(node).__name__}({','.join(parts)})"


def _is_docstring(node: Any) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


@functools.lru_cache(8)
def _definitions(source: str) -> list[Any]:
    return [node for node in ast.walk(ast.parse(source)) if isinstance(node, _DEFINITIONS)]


def _compiles_to(node: Any, code: types.CodeType) -> bool:
    """Whether the definition gives this code, inside a function that supplies its closure."""
    # The compiler puts the name of the enclosing class before private names such as `self.__x`.
    owner = re.findall(r"(\w+)\.(?!<locals>)", f"Outer.{code.co_qualname}")[-1]
    module: Any = ast.parse(f"class {owner}:\n def outer({', '.join(code.co_freevars)}): pass")
    module.body[0].body[0].body = [ast.Expr(node) if isinstance(node, ast.Lambda) else node]
    try:
        compiled = compile(ast.fix_missing_locations(module), "", "exec", dont_inherit=True)
    except SyntaxError:
        return False
    wanted = bytecode_text(code)
    return any(inner.co_name == code.co_name and bytecode_text(inner) == wanted for inner in nested_code(compiled))


def source_text(code: types.CodeType) -> str | None:
    """The function's syntax tree, or None without its source. The file may have been edited since it was loaded."""
    linecache.checkcache(code.co_filename)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the user saw the compiler's warnings when the file was loaded
        try:
            definitions = _definitions("".join(linecache.getlines(code.co_filename)))
        except (SyntaxError, ValueError):
            return None
        for node in sorted(definitions, key=lambda node: abs(node.lineno - code.co_firstlineno)):
            if getattr(node, "name", "<lambda>") == code.co_name and _compiles_to(node, code):
                return _tree_text([node.args, node.body])
    return None
