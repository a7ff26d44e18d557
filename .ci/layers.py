#!/usr/bin/env python3
"""Checks src/ against the layers of docs/architecture.md, and for cycles of imports."""

import re
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

from imports import Import, Module, Names, SourceError, imports, read_crate

# A layer may use its own row and those above it, except for these pairs of user and used.
KEPT_APART = {("I/O", "Switching"), ("I/O", "Protocols")}
# Loom sees these modules' shared accesses only if they go through `crate::sync`.
UNDER_LOOM = {"bridge", "cuckoo", "queue"}
HIDDEN_FROM_LOOM = re.compile(r"(std|core)::sync::(atomic|Mutex|\*)(::|$)")


def read_layers(page: Path) -> dict[str, list[str]]:
    """Each layer's modules, from the first table under the heading "Layers"."""
    section = re.search(
        r"^## Layers\n(?:(?!## |\|).*\n)*((?:\|.*\n?)+)", page.read_text(), re.MULTILINE
    )
    if not section:
        raise SourceError(f'{page}: there is no table under "## Layers"')
    rows = [line.split("|") for line in section[1].splitlines()[2:]]
    layers = {row[1].strip(): re.findall(r"`(\w+)`", row[2]) for row in rows}
    if missing := {name for pair in KEPT_APART for name in pair} - set(layers):
        raise SourceError(f"{page}: the table of layers has no row {min(missing)}")
    return layers


def against_layers(root: Module, edges: list[Import], page: Path) -> Iterator[str]:
    layers = read_layers(page)
    order = list(layers)
    layer_of = {module: layer for layer, modules in layers.items() for module in modules}
    for name, module in root.children.items():
        if name not in layer_of:
            yield f"{module.file}:1: `{name}` is missing from the layers in {page}"
    for edge in edges:
        user, used = (layer_of.get("".join(end.name[:1])) for end in [edge.user, edge.used])
        if user and edge.used is root:
            yield f"{edge} is defined in {root.file}, which no layer may use"
        elif (
            user and used and (order.index(used) > order.index(user) or (user, used) in KEPT_APART)
        ):
            yield f"{edge} is in {edge.used.file}, and {user} may not use {used}"


def cycles(kind: str, edges: Iterable[tuple[str, str, Import]]) -> Iterator[str]:
    """Reports a shortest cycle through each node that no earlier cycle has."""
    graph: dict[str, dict[str, Import]] = {}
    for user, used, edge in edges:
        graph.setdefault(user, {}).setdefault(used, edge)
    reported: set[str] = set()
    for start in sorted(graph):
        routes, reached = deque([[start]]), {start}
        while routes and start not in reported:
            route = routes.popleft()
            following = graph.get(route[-1], {})
            if start in following:
                reported.update(route)
                route.append(start)
                steps = (f"\n  {graph[a][b]}" for a, b in pairwise(route))
                yield f"a cycle of {kind}: {' -> '.join(route)}{''.join(steps)}"
            routes.extend([*route, node] for node in following if node not in reached)
            reached.update(following)


def between_siblings(root: Module, edges: list[Import]) -> Iterator[tuple[str, str, Import]]:
    """The imports that lead from one top-level module to another, or between sibling folders."""
    files = [module for module in root.descendants() if module.owner() is module]
    groups: set[Names] = {module.name[:-1] for module in files} | {(m,) for m in root.children}
    for edge in edges:
        for depth in range(1, min(len(edge.user.name), len(edge.used.name)) + 1):
            user, used = edge.user.name[:depth], edge.used.name[:depth]
            if user != used:
                if user in groups and used in groups:
                    yield "::".join(user), "::".join(used), edge
                break


def hidden_from_loom(root: Module) -> Iterator[str]:
    for module in root.descendants():
        if not UNDER_LOOM.intersection(module.name[:1]):
            continue
        for (first, *rest), line, _ in module.mentions:
            # A name that is itself a forbidden import is reported once, at its `use`.
            prefix = "::".join(module.imported.get(first, (first,)))
            path = "::".join([prefix, *rest])
            if HIDDEN_FROM_LOOM.match(path) and not HIDDEN_FROM_LOOM.match(prefix):
                yield f"{module.file}:{line}: `{path}` is hidden from loom; use `crate::sync`"


def check(project: Path) -> list[str]:
    root = read_crate(project / "src")
    edges = list(imports(root))
    return [
        *against_layers(root, edges, project / "docs/architecture.md"),
        *cycles("files", ((str(edge.user.file), str(edge.used.file), edge) for edge in edges)),
        *cycles("modules", between_siblings(root, edges)),
        *hidden_from_loom(root),
    ]


if __name__ == "__main__":
    try:
        errors = check(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
    except SourceError as error:
        errors = [str(error)]
    sys.exit("\n".join(f"error: {error}" for error in errors) or 0)
