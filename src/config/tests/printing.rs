//! A printed configuration loads as the same one.

use super::*;
use crate::config::keys::SECTIONS;

const EVERY_KEY: &str = include_str!("every_key.toml");

#[test]
fn every_key_is_printed_and_reads_back_the_same() {
    let without_snooping = load("multicast.snooping = false", &[]).unwrap();
    let printed = [Config::parse(EVERY_KEY).unwrap(), without_snooping]
        .map(|config| config.round_trip().unwrap())
        .join("\n");
    for section in SECTIONS {
        let heading = format!("{section}\n");
        let lines: Vec<_> = printed
            .split("\n\n")
            .filter(|part| part.starts_with(&heading))
            .flat_map(str::lines)
            .collect();
        for key in section.key_names() {
            assert!(
                lines
                    .iter()
                    .any(|line| line.starts_with(&format!("{key} = "))),
                "{section} {key}"
            );
        }
    }
}

#[test]
fn defaults_are_left_out() {
    let config = load(
        "[table]\nways = 4\n[[port]]\nname = 'a'\nflood = true\n",
        &[],
    )
    .unwrap();
    assert_eq!(
        config.round_trip().unwrap(),
        "# Every other key has its default.\n\n[[port]]\nname = \"a\"\n"
    );
}
