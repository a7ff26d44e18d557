//! Parsing the file as TOML, with a fix for the slips that people and word processors make.

use std::ops::Range;

use toml::de::DeTable;

use super::error::{Fault, Place, split_near};
use super::file::Text;
use super::keys::Section;

pub(super) const SMART_QUOTES: [char; 6] = ['“', '”', '„', '‘', '’', '‚'];
pub(super) const SMART_QUOTE_ADVICE: &str =
    "curly quotes are not TOML; retype them as straight ones (\")";

pub(super) fn parse(file: &Text) -> Result<DeTable<'_>, Fault> {
    let text = file.content.as_str();
    if let Some(offset) = text.find('\0') {
        return Err(
            Place::File(offset).fault("a NUL byte is not text; give a TOML file saved as UTF-8")
        );
    }
    if let Some(offset) = first_outside_comments(text, &file.undecoded) {
        return Err(Place::File(offset).fault(
            "this character is not UTF-8 or UTF-16; retype it (with straight quotes if it is \
             one), or save the file as UTF-8",
        ));
    }
    DeTable::parse(text)
        .map(toml::Spanned::into_inner)
        .map_err(|error| explain(text, &error))
}

fn first_outside_comments(text: &str, mut offsets: &[usize]) -> Option<usize> {
    let bytes = text.as_bytes();
    let mut at = 0;
    while let Some(&offset) = offsets.first() {
        if at > offset {
            return Some(offset);
        }
        let rest = bytes.get(at..)?;
        match rest.first()? {
            b'#' => {
                at += rest.iter().take_while(|byte| **byte != b'\n').count();
                offsets = &offsets[offsets.partition_point(|offset| *offset < at)..];
            }
            &quote @ (b'"' | b'\'') => at += string_length(rest, quote),
            _ => at += 1,
        }
    }
    None
}

/// The length, with its quotes, of the string that `bytes` start with.
fn string_length(bytes: &[u8], quote: u8) -> usize {
    let width = if bytes.starts_with(&[quote; 3]) { 3 } else { 1 };
    let mut at = width;
    while let Some(rest @ [byte, ..]) = bytes.get(at..) {
        let quotes = rest.iter().take_while(|byte| **byte == quote).count();
        if quotes >= width {
            return at + quotes;
        }
        if *byte == b'\n' && width == 1 {
            break;
        }
        at += if *byte == b'\\' && quote == b'"' {
            2
        } else {
            1
        };
    }
    at
}

fn explain(text: &str, error: &toml::de::Error) -> Fault {
    let offset = error.span().map_or(0, |span| span.start);
    let span = token_around(text, offset);
    let token = &text[span.clone()];
    let cause = error.message();
    if let Some(at) = token.find(SMART_QUOTES) {
        return Place::File(span.start + at).fault(SMART_QUOTE_ADVICE);
    }
    if let Some(at) = token.find(['\u{a0}', '\u{200b}', '\u{202f}', '\u{3000}', '\u{feff}']) {
        return Place::File(span.start + at)
            .fault("this is a non-breaking or invisible space; retype it as a plain one");
    }
    if cause.starts_with("duplicate key") {
        let fix = match Section::named(token) {
            Some(section) if section.is_repeated() => format!("write {section} above each one"),
            _ => "write it once".to_owned(),
        };
        return Place::File(offset).fault(format!("`{token}` is given twice; {fix}"));
    }
    if quoting_mends(text, &span) {
        return Place::File(span.start).fault(quoting_advice(token));
    }
    Place::File(offset).fault(format!(
        "{cause}; a line is a [section], key = value or a # comment"
    ))
}

/// The text between the punctuation on either side of `offset`, without its blanks.
fn token_around(text: &str, offset: usize) -> Range<usize> {
    const BLANKS: [char; 3] = [' ', '\t', '\r'];
    let punctuation = |character| "=,[]{}#\n".contains(character);
    let (before, after) = split_near(text, offset);
    let start = before.rfind(punctuation).map_or(0, |at| at + 1);
    let end = before.len() + after.find(punctuation).unwrap_or(after.len());
    let token = text[start..end].trim_start_matches(BLANKS);
    let start = end - token.len();
    start..start + token.trim_end_matches(BLANKS).len()
}

/// Whether `span` is a value that parses once quoted. The parser's own wording does not tell: it
/// takes an unquoted address for a bad number or date.
fn quoting_mends(text: &str, span: &Range<usize>) -> bool {
    let (before, token, after) = (&text[..span.start], &text[span.clone()], &text[span.end..]);
    let line = before.rsplit('\n').next().unwrap_or_default();
    let is_name = line.trim_start().starts_with('[') || after.trim_start().starts_with('=');
    if is_name || token.is_empty() || token.contains(['"', '\'']) {
        return false;
    }
    let mended_end = span.end + 2 + after.find('\n').unwrap_or(after.len());
    let is_value = line.contains('=') || after.trim_start().starts_with([',', ']']);
    let remaining = DeTable::parse(&format!("{before}\"{token}\"{after}")).err();
    is_value
        && remaining
            .and_then(|error| error.span())
            .is_none_or(|fault| {
                // A fault further along the line is the next unquoted item of a list.
                !(span.start..=span.end + 2).contains(&fault.start) && fault.start != mended_end
            })
}

fn quoting_advice(token: &str) -> String {
    match token.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => format!("`{token}` is not a TOML value; write true"),
        "false" | "no" | "off" => format!("`{token}` is not a TOML value; write false"),
        _ if token.starts_with(|first: char| first.is_ascii_digit()) => {
            format!("`{token}` is not a plain number; if it is text, write \"{token}\"")
        }
        _ => format!("text needs quotes; write \"{token}\""),
    }
}
