//! Everything released that needs no root still works. `tests/released` has the lists.

#[path = "../released/library.rs"]
mod library;

use std::collections::BTreeSet;

use serde_json::json;

use crate::frames::{Membership, igmp, igmp_query, station};
use crate::pcap::{Packet, SECOND, encode};
use crate::support::released::{Offered, read};
use crate::support::{Folder, number};

/// The entries of a help page under their headings, each with its wrapped lines joined.
fn entries(help: &str) -> Vec<(&str, String)> {
    let (mut heading, mut entries) = ("", Vec::<(&str, String)>::new());
    for line in help.lines() {
        match line.len() - line.trim_start().len() {
            0 => heading = line,
            1..=6 => entries.push((heading, line.trim().to_owned())),
            _ => entries.last_mut().unwrap().1 += &format!(" {}", line.trim()),
        }
    }
    entries
}

fn add_command(folder: &Folder, command: &str, offered: &mut Offered) {
    offered.add(command.to_owned());
    let mut positions = 1..;
    for (heading, entry) in entries(&folder.run(&format!("{command} -h")).ok().out) {
        let spelling = entry.split("  ").next().unwrap();
        let words = spelling.split([' ', ',']).map(|w| w.trim_end_matches('.'));
        let flags: Vec<_> = words.filter(|word| word.starts_with('-')).collect();
        let name = match heading {
            "Commands:" if spelling == "help" => continue,
            "Commands:" => {
                add_command(folder, &format!("{command} {spelling}"), offered);
                continue;
            }
            "Arguments:" => format!("{command} ARGUMENT-{}", positions.next().unwrap()),
            _ if flags.is_empty() => continue,
            _ => format!("{command} {}", flags.last().unwrap()),
        };
        let takes_value = !flags.is_empty() && spelling.contains('<');
        offered.add(format!("{name}{}", if takes_value { " VALUE" } else { "" }));
        if let [short, _] = flags[..] {
            offered.add(format!("{name} is also {short}"));
        }
        for (opening, verb) in [("[possible values: ", "takes"), ("[env: ", "reads")] {
            let list = entry.split_once(opening).map_or("", |(_, rest)| rest);
            for word in list
                .split([']', '='])
                .next()
                .unwrap()
                .split_terminator(", ")
            {
                offered.add(format!("{name} {verb} {word}"));
            }
        }
    }
}

#[test]
fn every_command_and_flag_is_still_offered() {
    let mut offered = Offered::default();
    add_command(&Folder::new(), "guira", &mut offered);
    offered.assert_covers("commands.txt");
}

#[test]
fn the_aliases_that_help_leaves_out_are_still_accepted() {
    let script = "guira gen --size 64 --frames 10 --multicast 0.5 --out a.pcap
        guira analyze a.pcap --field dst --group 239.1.0.1
        guira analyze a.pcap --field src
        guira size wear --eviction linear-probing --slots 300 --pairs 1 --trials 1";
    Folder::new().run(script).ok();
}

#[test]
fn every_configuration_key_is_still_accepted() {
    let folder = Folder::new();
    for configuration in read("keys.txt").lines() {
        folder.write("c.toml", configuration);
        let checked = folder.run("guira check c.toml");
        assert_eq!(checked.status, Some(0), "{configuration}\n{}", checked.err);
    }
}

/// Each command line follows its name in `fields.txt`. Later ones read what earlier ones wrote.
const COMMANDS: &str = "\
gen: gen --hosts 20 --frames 300 --multicast 0.2 --broadcast 0.1 --out traffic.pcap
replay: replay traffic.pcap --state state --set port.p1.groups=239.1.0.1
replay: replay snooped.pcap --state other --set port.p3.router=true
history: history --state state
history-of-one: history --state other 02:00:00:00:00:01
sketch: sketch state --out state.sketch
diff: diff state.sketch other
diff-exact: diff state other --exact
check: check $PROJECT/configs/vlans.toml
check-invalid: check invalid.toml || true
analyze: analyze $PROJECT/pcaps/multicast.pcap
bench-pipeline: bench pipeline --seconds 0.01 --state bench
bench-table: bench table --slots 4096 --seconds 0.01
bench-history: bench history --addresses 20000 --lookups 200
size-mask: size mask --groups 10
size-queue: size queue --slots 1024 --alternations 3000 --trials 2
size-queue-capture: size queue --capture $PROJECT/pcaps/crowd.pcap --slots 1024 --trials 2
size-queue-overflow: size queue --overflow 0.01 --slots 1024 --alternations 3000 --trials 2
size-queue-drain: size queue --experiment drain --slots 1024 --trials 2
size-wear: size wear --slots 300 --pairs 2 --trials 2
size-sketch: size sketch --entries 200 --differences 10 --trials 2
manual: manual
completions: completions bash";

#[test]
fn every_json_field_keeps_its_path_and_type() {
    let (folder, mut offered) = (Folder::new(), Offered::default());
    folder.write("invalid.toml", "[table]\naging = 1");
    let snooped = [
        igmp_query(station(1)),
        igmp(station(2), Membership::Join, 1),
    ];
    folder.write(
        "snooped.pcap",
        encode(&snooped.map(|data| Packet::whole(SECOND, data))),
    );
    for line in COMMANDS.lines() {
        let (name, arguments) = line.split_once(": ").unwrap();
        println!("{line}");
        let document = folder.run(&format!("guira --json {arguments}")).json();
        offered.add_fields(name, &document);
    }
    offered.assert_covers("fields.txt");
}

#[test]
fn a_field_that_goes_or_changes_its_type_is_noticed() {
    let mut offered = Offered::default();
    offered.add_fields("x", &json!({"a": [{"b": 1.5}], "c": 1, "d": "text"}));
    let kept = "x .a[].b number\nx .c number\nx .d null";
    assert_eq!(offered.missing(kept), [""; 0]);
    let lost = ["x .a[].b integer", "x .c string", "x .e null"];
    assert_eq!(offered.missing(&lost.join("\n")), lost);
}

#[test]
fn the_stored_formats_are_the_released_bytes_and_open() {
    let folder = Folder::new();
    folder
        .run("cp -r $PROJECT/tests/formats/* .; sha256sum --check --strict $PROJECT/tests/released/formats.sha256")
        .ok();
    let checksums = read("formats.sha256");
    let fixtures: BTreeSet<_> = checksums
        .lines()
        .map(|line| line.split([' ', '/']).nth(2).unwrap())
        .collect();
    for fixture in fixtures {
        let compared = folder.run(&format!("guira diff {fixture} {fixture} --json"));
        assert!(number(&compared.json(), "/entries_a") > 0, "{fixture}");
        if folder.path(fixture).is_dir() {
            let history = folder.run(&format!("guira history --state {fixture} --json"));
            assert_ne!(history.json()["stations"][0], json!(null), "{fixture}");
        }
    }
}
