//! Lines on standard error.

use std::fmt::Display;
use std::io::{self, Write};

/// Writes a labelled line in one piece; if standard error is closed, nobody is left to tell.
pub(crate) fn say(label: &str, message: impl Display) {
    let _ =
        io::stderr().write_all(format!("{label}: {}\n", inert(&message.to_string())).as_bytes());
}

/// Escapes control characters other than line feeds and tabs, so that text cannot drive a terminal.
pub(crate) fn inert(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && !"\n\t".contains(c) {
            safe.extend(c.escape_default())
        } else {
            safe.push(c)
        }
    }
    safe
}
