//! What `fuzz/` runs on configurations. An input is a file, and then `--set` arguments, each behind a byte 0xff.

use super::file::Text;
use super::model::{Config, GivenPorts};

/// Returns whether it loads. If so it prints as itself, and if not the message is safe for a terminal.
pub fn run(input: &[u8]) -> bool {
    let mut parts = input.split(|byte| *byte == 0xff);
    let file = Text::decode("in".to_owned(), parts.next().unwrap_or_default());
    let sets: Vec<_> = parts
        .map(|set| String::from_utf8_lossy(set).into_owned())
        .collect();
    match Config::build(&file, &sets, &GivenPorts::default()) {
        Ok(config) => config.round_trip().is_some(),
        Err(error) => {
            assert!(
                !error
                    .to_string()
                    .contains(|c: char| c.is_control() && c != '\n')
            );
            false
        }
    }
}

/// The shipped files, one with every key, and some arguments.
pub fn seeds() -> Vec<Vec<u8>> {
    let files: [&[u8]; 6] = [
        include_bytes!("tests/every_key.toml"),
        include_bytes!("../../configs/evpn.toml"),
        include_bytes!("../../configs/multicast.toml"),
        include_bytes!("../../configs/redundant.toml"),
        include_bytes!("../../configs/vlans.toml"),
        b"\xfftable.ageing=1h 30m\xffport.p1.groups=239.1.0.1,ff05::2\xffport.p0.trunk=1,5-9",
    ];
    files.map(Vec::from).into()
}

#[test]
fn every_seed_loads() {
    assert!(seeds().iter().all(|seed| run(seed)));
}
