//! What was meant by a name that is not known: a near spelling, a key of another section or,
//! failing both, the list of names.

use super::error::{Fault, Place};
use super::keys::{SECTIONS, Section};
use super::suggest::{distance, nearest};

pub(super) fn unknown_key(section: Section, key: &str, place: Place) -> Fault {
    let own = section.key_names();
    let fix = match closest_key(key, Some(section)) {
        Some((home, meant)) if home.name() == section.name() => format!("did you mean `{meant}`?"),
        Some((home, meant)) => relocation(home, meant, place),
        None => format!("its keys are {}", own.join(", ")),
    };
    place.fault(format!("{section} has no key `{key}`; {fix}"))
}

pub(super) fn unknown_section(name: &str, place: Place) -> Fault {
    let spell = |section: &Section| match place {
        Place::File(_) => section.to_string(),
        Place::Set(_) => format!("`{}`", section.name()),
    };
    let section = nearest(name, SECTIONS.iter().map(|section| section.name()));
    let fix = match (section.and_then(Section::named), closest_key(name, None)) {
        (Some(meant), _) => format!("did you mean {}?", spell(&meant)),
        (None, Some((home, meant))) => relocation(home, meant, place),
        (None, None) => {
            let sections: Vec<String> = SECTIONS.iter().map(spell).collect();
            format!("the sections are {}", sections.join(", "))
        }
    };
    place.fault(format!("there is no section `{name}`; {fix}"))
}

fn relocation(home: Section, key: &str, place: Place) -> String {
    match (place, home) {
        (Place::Set(_), Section::Single(name, _)) => format!("did you mean `{name}.{key}`?"),
        (Place::Set(_), Section::Port) => format!("did you mean `port.NAME.{key}`?"),
        _ => format!("`{key}` belongs under {home}"),
    }
}

/// The nearest key of any section; a tie goes to the `current` one.
fn closest_key(word: &str, current: Option<Section>) -> Option<(Section, &'static str)> {
    let sections = current.iter().chain(SECTIONS);
    sections
        .flat_map(|&section| {
            section
                .key_names()
                .into_iter()
                .map(move |key| (section, key))
        })
        .filter_map(|found| Some((distance(word, found.1)?, found)))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, found)| found)
}
