//! `--set KEY=VALUE`: finds the section and key, and stores the value as the file's would be.

use super::draft::{Assignment, Draft};
use super::error::{Fault, Place};
use super::keys::Section;
use super::syntax::{SMART_QUOTE_ADVICE, SMART_QUOTES};
use super::unknown;
use super::value::Value;

pub(super) fn apply(draft: &mut Draft, position: usize, argument: &str) -> Result<(), Fault> {
    let place = Place::Set(position);
    let (path, text) = split_argument(argument)
        .ok_or_else(|| place.fault("this is not KEY=VALUE; write it like table.slots=4096"))?;
    if text.is_empty() {
        return Err(place.fault("the value is missing; put one after the =, or [] for no items"));
    }
    if text.starts_with(SMART_QUOTES) {
        return Err(place.fault(SMART_QUOTE_ADVICE));
    }
    let (name, rest) = path.split_once('.').unwrap_or((path, ""));
    let section = Section::named(name).ok_or_else(|| unknown::unknown_section(name, place))?;
    // A port's name may itself have dots, as `eth0.100` does.
    let (port, key) = match section {
        Section::Port => rest.rsplit_once('.').unwrap_or(("", rest)),
        _ => ("", rest),
    };
    Value::with_typed(key, text, place, |value| {
        let assignment = Assignment {
            key_place: place,
            value,
        };
        match section {
            Section::Single(_, keys) => draft.assign(section, keys, assignment),
            Section::Port if port.is_empty() => Err(place.fault(
                "this does not name both a port and a key; write it like port.p0.groups=239.1.0.1",
            )),
            Section::Port => draft.assign_port(unquoted(port), assignment),
            Section::Mirror => {
                Err(place
                    .fault("mirrors cannot be given with --set; write a [[mirror]] in the file"))
            }
            Section::Static => Err(place.fault(
                "static entries cannot be given with --set; write a [[static]] in the file",
            )),
        }
    })
}

/// Splits at the first `=` outside double quotes, which a port's name needs if it has one.
fn split_argument(argument: &str) -> Option<(&str, &str)> {
    let mut quoted = false;
    let (path, text) = argument.split_once(|character| {
        quoted ^= character == '"';
        character == '=' && !quoted
    })?;
    Some((path.trim(), text.trim())).filter(|(path, _)| !path.is_empty())
}

fn unquoted(name: &str) -> &str {
    let inside = name
        .strip_prefix('"')
        .and_then(|name| name.strip_suffix('"'));
    inside.unwrap_or(name)
}
