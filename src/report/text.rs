//! Making text from users safe to print, and fitting it to a terminal.

use std::sync::Mutex;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::sync::lock;

/// The command's arguments that have a line feed. Printed as they are, they could pass for lines of its own.
static MULTILINE_NAMES: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Has [`escape_control`] escape the line feeds of these names too, in whatever message they turn up.
pub(crate) fn escape_whole<'a>(names: impl Iterator<Item = &'a str>) {
    *lock(&MULTILINE_NAMES) = names
        .filter(|name| name.contains('\n'))
        .map(str::to_owned)
        .collect();
}

/// Escapes control characters other than line feeds and tabs, and those that reorder or break a line, so that text
/// cannot drive a terminal.
pub(crate) fn escape_control(text: &str) -> String {
    let (mut safe, mut text) = (
        String::with_capacity(text.len()),
        std::borrow::Cow::from(text),
    );
    for name in lock(&MULTILINE_NAMES).iter() {
        text = text.replace(name, &name.replace('\n', "\\n")).into();
    }
    for c in text.chars() {
        if c.is_control() && !"\n\t".contains(c)
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            safe.extend(c.escape_default())
        } else {
            safe.push(c)
        }
    }
    safe
}

/// The columns of a terminal that the text takes once it has been escaped.
pub(crate) fn width(text: &str) -> usize {
    escape_control(text).width()
}

/// The line, cut to so many columns with an ellipsis if it is wider.
pub(crate) fn fitted(line: &str, columns: usize) -> String {
    if line.width() <= columns {
        return line.to_owned();
    }
    let mut used = 1;
    let fits = |c: &char| {
        used += c.width().unwrap_or(0);
        used <= columns
    };
    line.chars().take_while(fits).chain(['…']).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_cut_by_its_columns() {
        assert_eq!(
            [7, 6, 5].map(|columns| fitted("交换机a", columns)),
            ["交换机a", "交换…", "交换…"]
        );
        assert_eq!(escape_control("a\u{202e}b\u{9b}"), r"a\u{202e}b\u{9b}");
    }
}
