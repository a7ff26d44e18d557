"""The layer checker, on small made-up crates."""

import tempfile
import unittest
from pathlib import Path

from imports import SourceError
from layers import check

PAGE = """## Layers

| Layer | Modules in `src/` | Rule |
|---|---|---|
| Values | `frame`, `hash`, `sync` | Not `cli` |
| Switching | `bridge` | |
| Protocols | `protocol` | |
| I/O | `port` | |
| Front ends | `cli` | |
"""


def errors(files: dict[str, str], root: str = "", page: str = PAGE) -> list[str]:
    """Every crate has a `cli` that defines `Top`, and declares the modules of `files`."""
    files = {"cli.rs": "pub struct Top;"} | files
    modules = sorted({Path(name).parts[0].removesuffix(".rs") for name in files})
    files["lib.rs"] = "".join(f"mod {name};" for name in modules) + root
    with tempfile.TemporaryDirectory() as project:
        for name, text in {**files, "../docs/architecture.md": page}.items():
            path = Path(project, "src", name).resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        return [error.replace(f"{project}/", "") for error in check(Path(project))]


class Layers(unittest.TestCase):
    def test_every_spelling_of_an_import_from_a_later_row_is_found(self) -> None:
        for code in [
            "use crate::cli::Top;",
            "use crate::{cli::{self, Top as Other,},};",
            "use super::cli::*;",
            "use crate::Top;",
            "use crate::cli as front; fn f() { front::run() }",
            "fn f() { for _ in 0..crate::cli::LIMIT {} }",
            "fn f() -> *const crate::cli::Top {}",
            "fn f(_: &'static crate::cli::Top) {}",
            "mod inner { fn f<'a>(_: &'a super::super::cli::Top) {} }",
            "macro_rules! m { () => { $crate::cli::Top } }",
            "pub use crate::cli::Top; fn f(_: Top) {}",
            "#[cfg(not(test))] use crate::cli::Top;",
            "#[cfg(any(test, unix))] use crate::cli::Top;",
            "#[cfg(test)] fn f() {} const Q: char = '\"'; use crate::cli::Top;",
            "struct S { #[cfg(test)] a: u8, b: crate::cli::Top }",
        ]:
            with self.subTest(code):
                (error,) = errors({"frame.rs": f"/*\n*/\n{code}"}, "pub use cli::Top;")
                self.assertRegex(error, "^src/frame.rs:3: .* Values may not use Front ends")

    def test_comments_strings_tests_and_reexports_are_exempt(self) -> None:
        for code in [
            "// crate::cli::Top\n/* /* */ crate::cli::Top */",
            r'const S: [&str; 2] = ["\" crate::cli::Top", r#"" crate::cli::Top"#];',
            "#[cfg(test)] mod tests { use crate::cli::Top; }",
            "#[cfg(all(test, loom))] mod loom_tests;",
            "#[cfg(test)] #[inline] pub(crate) fn f<A, B>(_: crate::cli::Top) {}",
            "#![cfg(test)] fn f() {} use crate::cli::Top;",
            "pub(crate) use crate::cli::Top;",
        ]:
            with self.subTest(code):
                self.assertEqual(errors({"frame.rs": code, "testing.rs": "use crate::cli::*;"}), [])

    def test_io_may_use_values_but_not_switching(self) -> None:
        files = {"frame.rs": "", "bridge.rs": "use crate::frame::Mac;"}
        self.assertEqual(errors(files | {"port.rs": "use crate::frame::Mac;"}), [])
        (error,) = errors(files | {"port.rs": "use crate::bridge::Bridge;"})
        self.assertIn("I/O may not use Switching", error)

    def test_the_table_must_be_whole(self) -> None:
        (error,) = errors({"stray.rs": ""})
        self.assertIn("`stray` is missing", error)
        for page in ["## Other\n", PAGE.replace("I/O", "Devices")]:
            self.assertRaises(SourceError, errors, {}, page=page)


class Cycles(unittest.TestCase):
    def test_a_cycle_of_files_is_found_through_reexports(self) -> None:
        files = {
            "port/mod.rs": "mod a; mod b; pub use a::A; pub use self::b::*;",
            "port/a.rs": "use super::B; pub struct A;",
            "port/b.rs": "pub struct B;",
        }
        self.assertEqual(errors(files), [])
        self.assertEqual(
            errors(files | {"port/b.rs": "\npub struct B(crate::port::A);"}),
            [
                (
                    "a cycle of files: src/port/a.rs -> src/port/b.rs -> src/port/a.rs\n"
                    "  src/port/a.rs:1: `super::B`\n"
                    "  src/port/b.rs:2: `crate::port::A`"
                )
            ],
        )

    def test_a_parent_and_its_child_may_not_use_each_other(self) -> None:
        parent = "mod a; struct P; fn f() { a::g() }"
        (error,) = errors({"port/mod.rs": parent, "port/a.rs": "use super::P;"})
        self.assertIn("src/port/a.rs -> src/port/mod.rs -> src/port/a.rs", error)

    def test_modules_and_folders_may_not_use_each_other_even_by_different_files(self) -> None:
        for parent, cycle in [("", "frame -> hash"), ("port/", "port::frame -> port::hash")]:
            files = {"port/mod.rs": "mod frame; mod hash;" if parent else ""}
            for own, other in [("frame", "hash"), ("hash", "frame")]:
                files[f"{parent}{own}/mod.rs"] = f"pub mod leaf; use super::{other}::leaf::Leaf;"
                files[f"{parent}{own}/leaf.rs"] = "pub struct Leaf;"
            (error,) = errors(files)
            self.assertIn(f"a cycle of modules: {cycle}", error)


class Loom(unittest.TestCase):
    def test_shared_state_must_come_from_the_sync_module(self) -> None:
        for code in [
            "use std::sync::{Arc, atomic::AtomicU64}; fn f() { AtomicU64::new(0); }",
            "struct S(std::sync::Mutex<u8>);",
            "use std::sync; struct S(sync::Mutex<u8>);",
        ]:
            with self.subTest(code):
                (error,) = errors({"bridge.rs": code})
                self.assertRegex(error, "^src/bridge.rs:1: .* hidden from loom")
                self.assertEqual(errors({"port.rs": code, "bridge.rs": "use std::sync::Arc;"}), [])
        files = {"sync.rs": "pub use std::sync::Mutex;", "bridge.rs": "use crate::sync::Mutex;"}
        self.assertEqual(errors(files), [])
