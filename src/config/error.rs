//! Faults, and how they are shown.
//!
//! Lines and columns are worked out only for the one fault that is reported, so loading stays
//! linear. Nothing that a terminal would act on survives into a message.

use std::fmt::Display;

/// An excerpt shows this many characters on either side of the caret.
const EXCERPT_CHARS: usize = 80;
/// A message that quotes something enormous keeps this many characters at either end.
const MESSAGE_CHARS: usize = 240;

/// Where something was written, ordered so that the greater overrides the lesser.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    /// A byte offset in the decoded file.
    File(usize),
    /// A position among the `--set` arguments.
    Set(usize),
}

impl Place {
    /// `message` reads "cause; fix".
    pub(super) fn fault(self, message: impl Display) -> Fault {
        Fault {
            place: self,
            message: message.to_string(),
        }
    }

    pub(super) fn is_set(self) -> bool {
        matches!(self, Place::Set(_))
    }

    /// The place of a part, at `offset`, of the same file or argument.
    pub(super) fn part_at(self, offset: usize) -> Place {
        match self {
            Place::File(_) => Place::File(offset),
            argument => argument,
        }
    }
}

#[derive(Debug)]
pub(super) struct Fault {
    place: Place,
    message: String,
}

/// Why a configuration was refused. All the text is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ConfigError {
    #[error("{file}: {message}")]
    Unreadable { file: String, message: String },
    #[error("{file}:{line}:{column}: {message}\n{excerpt}")]
    InFile {
        file: String,
        line: usize,
        /// The column in characters, from 1.
        column: usize,
        message: String,
        /// The source line, and a caret under it.
        excerpt: String,
    },
    #[error("--set '{argument}': {message}")]
    InSet { argument: String, message: String },
}

impl ConfigError {
    /// Whether the fault is in a `--set` argument.
    pub(crate) fn is_usage(&self) -> bool {
        matches!(self, ConfigError::InSet { .. })
    }

    pub(super) fn locate(fault: Fault, file: &str, content: &str, sets: &[String]) -> ConfigError {
        let message = printable(&shortened(&fault.message));
        match fault.place {
            Place::Set(position) => ConfigError::InSet {
                argument: printable(&shortened(sets.get(position).map_or("", String::as_str))),
                message,
            },
            Place::File(offset) => {
                let (before, after) = split_near(content, offset);
                let left = before.rsplit('\n').next().unwrap_or_default();
                let right = after.split('\n').next().unwrap_or_default();
                ConfigError::InFile {
                    file: file.to_owned(),
                    line: before.matches('\n').count() + 1,
                    column: left.chars().count() + 1,
                    message,
                    excerpt: excerpt(left, right.strip_suffix('\r').unwrap_or(right)),
                }
            }
        }
    }
}

/// Splits at the last character boundary that is not past `offset`.
pub(super) fn split_near(text: &str, offset: usize) -> (&str, &str) {
    (0..=offset.min(text.len()))
        .rev()
        .find_map(|at| text.split_at_checked(at))
        .unwrap_or(("", text))
}

fn excerpt(left: &str, right: &str) -> String {
    let show = |part: &str| printable(&part.replace('\t', " "));
    let (head, tail) = (last(left, EXCERPT_CHARS), first(right, EXCERPT_CHARS));
    let opening = if head.len() < left.len() { "..." } else { "" };
    let closing = if tail.len() < right.len() { "..." } else { "" };
    let lead = format!("  {opening}{}", show(head));
    let indent = " ".repeat(lead.chars().count());
    format!("{lead}{}{closing}\n{indent}^", show(tail))
}

/// Drops the middle, since the cause is at the start of a message and the fix at its end.
fn shortened(text: &str) -> String {
    let (head, tail) = (first(text, MESSAGE_CHARS), last(text, MESSAGE_CHARS));
    if head.len() + tail.len() < text.len() {
        format!("{head}...{tail}")
    } else {
        text.to_owned()
    }
}

fn first(text: &str, count: usize) -> &str {
    let end = text.char_indices().nth(count);
    end.map_or(text, |(at, _)| &text[..at])
}

fn last(text: &str, count: usize) -> &str {
    let start = text.char_indices().rev().take(count).last();
    start.map_or("", |(at, _)| &text[at..])
}

/// Escapes control characters, and those that are invisible or reorder their neighbours.
pub(super) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        let invisible = matches!(
            character,
            '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}'
        );
        if character.is_control() || invisible {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}
