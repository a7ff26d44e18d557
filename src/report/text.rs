//! Making text from users safe to print.

/// Escapes control characters other than line feeds and tabs, so that text cannot drive a terminal.
pub(crate) fn escape_control(text: &str) -> String {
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
