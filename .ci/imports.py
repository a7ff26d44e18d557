"""The imports between the files of a Rust crate, read from its source without compiling it.

An import leads to the file that defines the item, through any re-exports. Test code is left out.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

Names = tuple[str, ...]


class SourceError(Exception):
    """The source or the table of layers cannot be read."""


class Token(NamedTuple):
    text: str
    line: int


LEXEME = re.compile(
    r"""(?P<skip> \s+ | //[^\n]* )
      | (?P<comment> /\* )
      | (?P<literal> [bc]?r(?P<hashes>\#*)".*?"(?P=hashes) | [bc]?"(?:\\.|[^"\\])*"
                   | b?'(?:\\.[^']*|[^'\\])' )
      | (?:r\#)?(?P<token> '?\w+ | :: | . )""",
    re.VERBOSE | re.DOTALL,
)
COMMENT_MARK = re.compile(r"/\*|\*/")
OPENERS, CLOSERS = {"(", "[", "{"}, {")", "]", "}"}
DEFINING = {"const", "enum", "fn", "static", "struct", "trait", "type", "union"}


def tokenize(source: str) -> list[Token]:
    """Drops comments, and turns each string or character into a lone quotation mark."""
    tokens, at, line = [], 0, 1
    while found := LEXEME.match(source, at):
        end = found.end()
        if found["comment"]:
            depth = 0
            for mark in COMMENT_MARK.finditer(source, at):
                depth, end = depth + (1 if mark[0] == "/*" else -1), mark.end()
                if depth == 0:
                    break
        elif not found["skip"]:
            tokens.append(Token(found["token"] or '"', line))
        at, line = end, line + source.count("\n", at, end)
    return tokens


def text_at(tokens: list[Token], at: int) -> str:
    return tokens[at].text if 0 <= at < len(tokens) else ""


def after_group(tokens: list[Token], at: int) -> int:
    """The position after the token at `at` or, if that is a bracket, after its partner."""
    depth = 0
    for position in range(at, len(tokens)):
        depth += (tokens[position].text in OPENERS) - (tokens[position].text in CLOSERS)
        if depth <= 0:
            return position + 1
    return len(tokens)


def needs_test(condition: list[Token]) -> bool:
    """Whether a `cfg` condition can hold only in a test build."""
    inner, at = condition[2:-1], 0
    operands: list[list[Token]] = [[]]
    while at < len(inner):
        end = after_group(inner, at)
        if inner[at].text == ",":
            operands.append([])
        else:
            operands[-1] += inner[at:end]
        at = end
    needs = [needs_test(operand) for operand in operands if operand]
    operator = text_at(condition, 0)
    return {"test": True, "cfg": any(needs), "all": any(needs), "any": all(needs)}.get(
        operator, False
    )


def after_item(tokens: list[Token], at: int) -> int:
    """The position after an item, statement, field or match arm. A comma ends only the last two."""
    is_item = False
    while at < len(tokens) and (text := tokens[at].text) not in CLOSERS:
        is_item |= text in DEFINING or text in {"impl", "let"}
        at = after_group(tokens, at)
        if text in {";", "{"} or (text == "," and not is_item):
            break
    return at


def without_tests(tokens: list[Token]) -> list[Token]:
    kept, at = [], 0
    while at < len(tokens):
        is_inner = text_at(tokens, at + 1) == "!"
        start = at + 1 + is_inner
        if tokens[at].text == "#" and text_at(tokens, start + 1) == "cfg":
            end = after_group(tokens, start)
            if needs_test(tokens[start + 1 : end - 1]):
                at = after_item(tokens, end)
                while is_inner and at < len(tokens) and tokens[at].text not in CLOSERS:
                    at = after_item(tokens, at)
                continue
        kept.append(tokens[at])
        at += 1
    return kept


class Mention(NamedTuple):
    """A path that a module's code names."""

    path: Names
    line: int
    is_reexport: bool = False


@dataclass(eq=False)
class Module:
    name: Names
    file: Path
    parent: "Module | None"
    children: dict[str, "Module"] = field(default_factory=dict)
    defined: set[str] = field(default_factory=set)
    imported: dict[str, Names] = field(default_factory=dict)
    globs: list[Names] = field(default_factory=list)
    mentions: list[Mention] = field(default_factory=list)

    def descendants(self) -> Iterator["Module"]:
        yield self
        for child in self.children.values():
            yield from child.descendants()

    def owner(self) -> "Module":
        """The outermost module of the same file."""
        return self.parent.owner() if self.parent and self.parent.file == self.file else self


def read_use(module: Module, tokens: list[Token], at: int, path: Names, public: bool) -> int:
    """Records one tree of a `use` declaration, and returns the position after it."""
    alias = None
    while (text := text_at(tokens, at)) not in {",", "}", ";", ""}:
        if text == "{":
            while text_at(tokens, at) in {"{", ","}:
                at += 1
                if text_at(tokens, at) != "}":
                    at = read_use(module, tokens, at, path, public)
            return at + 1
        if text == "as":
            at, alias = at + 1, text_at(tokens, at + 1)
        elif text not in {"::", "$"} and not (text == "self" and path):
            path += (text,)
        at += 1
    if path[-1:] == ("*",):
        module.globs.append(path[:-1])
    elif path:
        module.imported.setdefault(alias or path[-1], path)
    if path:
        module.mentions.append(Mention(path, tokens[at - 1].line, public))
    return at


def is_public(tokens: list[Token], at: int) -> bool:
    """Whether `pub` or `pub(…)` stands before the token."""
    if text_at(tokens, at - 1) == ")":
        while at > 0 and tokens[at].text != "(":
            at -= 1
    return text_at(tokens, at - 1) == "pub"


def read_module(module: Module, tokens: list[Token], source: Path) -> None:
    at = depth = 0
    while at < len(tokens):
        (text, line), before, after = tokens[at], text_at(tokens, at - 1), text_at(tokens, at + 1)
        if text == "use" and after != "<":
            at = read_use(module, tokens, at + 1, (), is_public(tokens, at))
        elif text == "mod" and after.isidentifier():
            end = after_group(tokens, at + 2)
            inline = tokens[at + 3 : end - 1] if text_at(tokens, at + 2) == "{" else None
            read_child(module, after, inline, source)
            at = end
        elif text.isidentifier() and before not in DEFINING - {"const"} and before != ".":
            path: Names = (text,)
            while text_at(tokens, at + 1) == "::" and text_at(tokens, at + 2).isidentifier():
                path, at = (*path, tokens[at + 2].text), at + 2
            # A lone word in lower case is a variable or a field, unless it is called.
            if before != "::" and (len(path) > 1 or text[0].isupper() or after in {"(", "!"}):
                module.mentions.append(Mention(path, line))
            if depth == 0 and text in DEFINING:
                module.defined.add(after)
            at += 1
        else:
            depth += (text in OPENERS) - (text in CLOSERS)
            # A range such as `..crate::LIMIT` is no field access.
            if text == "." and after == ".":
                tokens[at + 1] = Token("..", line)
            at += 1


def read_child(parent: Module, name: str, inline: list[Token] | None, source: Path) -> None:
    full_name, file = (*parent.name, name), parent.file
    if inline is None:
        stem = source.joinpath(*full_name)
        found = [path for path in [stem.with_suffix(".rs"), stem / "mod.rs"] if path.is_file()]
        if not found:
            raise SourceError(f"{parent.file}: module `{name}` has no file in the usual place")
        if found[0] == source / "testing.rs":
            return
        file, inline = found[0], without_tests(tokenize(found[0].read_text()))
    child = parent.children.setdefault(name, Module(full_name, file, parent))
    read_module(child, inline, source)


def read_crate(source: Path) -> Module:
    root = Module((), source / "lib.rs", None)
    read_module(root, without_tests(tokenize(root.file.read_text())), source)
    return root


class Target(NamedTuple):
    """A module itself, or an item that the module defines."""

    module: Module
    is_item: bool


Seen = frozenset[tuple[Module, str]]


def look_up(module: Module, name: str, is_last: bool, seen: Seen) -> Target | None:
    """A function may share a module's name, and is then meant only at the end of a path."""
    if name in module.children and not (is_last and name in {*module.imported, *module.defined}):
        return Target(module.children[name], False)
    if name in module.defined:
        return Target(module, True)
    if (module, name) in seen:
        return None
    seen |= {(module, name)}
    if name in module.imported:
        return resolve(module, module.imported[name], seen) or Target(module, True)
    for glob in module.globs:
        source = resolve(module, glob, seen)
        if source and not source.is_item and (found := look_up(source.module, name, is_last, seen)):
            return found
    return None


def resolve(module: Module, path: Names, seen: Seen = frozenset()) -> Target | None:
    """Gives `None` for what is not in the crate."""
    for position, name in enumerate(path):
        if name == "crate":
            while module.parent:
                module = module.parent
        elif name == "super":
            module = module.parent or module
        elif name not in {"self", "*"}:
            found = look_up(module, name, position == len(path) - 1, seen)
            if found is None:
                # A macro may have defined the item.
                return Target(module, True) if position else None
            if found.is_item:
                return found
            module = found.module
    return Target(module, path[-1] == "*")


class Import(NamedTuple):
    """`user` and `used` are the outermost modules of two files."""

    user: Module
    used: Module
    mention: Mention

    def __str__(self) -> str:
        return f"{self.user.file}:{self.mention.line}: `{'::'.join(self.mention.path)}`"


def imports(root: Module) -> Iterator[Import]:
    """The first mention of each file in each module."""
    for module in root.descendants():
        files = {module.file}
        for mention in module.mentions:
            target = None if mention.is_reexport else resolve(module, mention.path)
            if target and target.is_item and target.module.file not in files:
                files.add(target.module.file)
                yield Import(module.owner(), target.module.owner(), mention)
