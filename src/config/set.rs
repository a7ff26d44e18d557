//! `--set KEY=VALUE`: finds the section and key, and stores the value as the file's would be.

use super::draft::{Assignment, Draft};
use super::error::{Fault, Place};
use super::keys::Section;
use super::syntax::{SMART_QUOTE_ADVICE, SMART_QUOTES};
use super::unknown;
use super::value::Value;

pub(super) fn apply(draft: &mut Draft, position: usize, argument: &str) -> Result<(), Fault> {
    let place = Place::Set(position);
    let (path, text) = path_and_value(argument, place, "table.slots=4096")?;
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

/// Like [`apply`], for a key of the port called `name`, which needs no section before it.
pub(super) fn apply_to_port(
    draft: &mut Draft,
    name: &str,
    position: usize,
    argument: &str,
) -> Result<(), Fault> {
    let place = Place::Set(position);
    let (path, text) = path_and_value(argument, place, "access=10")?;
    let key = match path
        .strip_prefix("port.")
        .and_then(|rest| rest.rsplit_once('.'))
    {
        Some((port, key)) if unquoted(port) == name => key,
        None if !path.contains('.') => path,
        _ => {
            return Err(place.fault(format!(
                "this is no key of port {name}; write one like access=10"
            )));
        }
    };
    if key == "name" {
        return Err(place.fault("give the port's name once, with --name"));
    }
    Value::with_typed(key, text, place, |value| {
        draft.assign_port(
            name,
            Assignment {
                key_place: place,
                value,
            },
        )
    })
}

fn path_and_value<'a>(
    argument: &'a str,
    place: Place,
    example: &str,
) -> Result<(&'a str, &'a str), Fault> {
    match split_argument(argument) {
        None => Err(place.fault(format!("this is not KEY=VALUE; write it like {example}"))),
        Some((_, "")) => {
            Err(place.fault("the value is missing; put one after the =, or [] for no items"))
        }
        Some((_, text)) if text.starts_with(SMART_QUOTES) => Err(place.fault(SMART_QUOTE_ADVICE)),
        Some(parts) => Ok(parts),
    }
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
