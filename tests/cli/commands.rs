//! The commands that the README and the samples' page promise.

use crate::support::{Folder, in_project, number};

#[test]
fn the_readme_s_first_command_prints_a_summary_that_fits_one_screen() {
    let readme = std::fs::read_to_string(in_project("README.md")).unwrap();
    let arguments = readme
        .lines()
        .find_map(|line| line.strip_prefix("cargo run --release -- "))
        .unwrap();
    for options in ["", "--set table.slots=64"] {
        let screen = Folder::new()
            .run(&format!("cd $PROJECT; guira {arguments} {options}"))
            .ok()
            .out;
        assert!(
            ["600 frames", "forwarded", "Queue length", "Latency", "█"]
                .iter()
                .all(|part| screen.contains(part)),
            "{screen}"
        );
        assert!(
            screen.lines().count() <= 24 && screen.lines().all(|line| line.chars().count() <= 80),
            "{screen}"
        );
    }
}

#[test]
fn the_samples_are_what_their_commands_make() {
    let folder = Folder::new();
    folder
        .run("grep '^guira gen' $PROJECT/pcaps/README.md | bash -e")
        .ok();
    let samples = std::fs::read_dir(in_project("pcaps"))
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let samples: Vec<String> = samples.filter(|name| name.ends_with(".pcap")).collect();
    assert!(!samples.is_empty());
    for name in samples {
        assert!(
            folder.read(&name) == std::fs::read(in_project("pcaps").join(&name)).unwrap(),
            "{name}"
        );
    }
}

#[test]
fn generated_traffic_pipes_into_a_replay() {
    let summary = Folder::new()
        .run("guira gen --out - | guira replay - --json")
        .json();
    assert_eq!(
        (
            number(&summary, "/frames"),
            number(&summary, "/fdb/entries")
        ),
        (10_000, 100)
    );
}

#[test]
fn check_accepts_the_examples_and_places_a_mistake() {
    let folder = Folder::new();
    folder
        .run("for file in $PROJECT/configs/*.toml; do guira check $file; done")
        .ok();
    let windows: Vec<u8> = "\u{feff}[table]\r\nslots = 4096\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    folder.write("windows.toml", windows);
    assert_eq!(
        number(
            &folder.run("guira check windows.toml --json").json(),
            "/slots"
        ),
        4096
    );
    folder.write("typo.toml", "[table]\n  aging = \"5m\"\n");
    assert!(
        folder
            .run("guira check typo.toml --json")
            .fails(1, &["typo.toml:2:3", "`ageing`"])
            .out
            .contains(r#""valid":false"#)
    );
}

#[test]
fn memory_does_not_grow_with_ten_times_more_stations_than_slots() {
    let folder = Folder::new();
    // The input stays open after its last frame, so that the peak can be read from outside.
    let peak_kilobytes = |hosts: u32| {
        let script = format!(
            "mkfifo in{hosts}; guira replay in{hosts} --set table.slots=65536 --json > summary & exec 3> in{hosts}
             guira gen --hosts {hosts} --frames 655360 --addresses random --out - >&3
             awk '/VmHWM/ {{print $2}}' /proc/$!/status; exec 3>&-; wait $!"
        );
        folder.run(&script).ok().out.trim().parse::<u64>().unwrap()
    };
    let (few, many) = (peak_kilobytes(100), peak_kilobytes(655_360));
    let summary = serde_json::from_slice(&folder.read("summary")).unwrap();
    assert_eq!(number(&summary, "/fdb/entries"), 62_260);
    assert!(
        many < few + 1024,
        "{few} kB with 100 stations, {many} kB with 655,360"
    );
}

#[test]
fn the_manual_page_is_current_and_the_completions_know_the_commands() {
    let folder = Folder::new();
    let page = folder.run("guira manual").ok().out;
    let shipped = std::fs::read_to_string(crate::support::in_project("docs/guira.1")).unwrap();
    assert!(page == shipped, "run: guira manual > docs/guira.1");
    assert!(page.contains("guira fdb flush") && page.contains(r"\-\-busy\-poll"));
    let offered = folder.run(r#"source <(guira completions bash); COMP_WORDS=(guira run --dr); COMP_CWORD=2; _guira guira --dr run; echo "${COMPREPLY[@]}""#);
    assert_eq!(offered.ok().out, "--driver\n");
}
