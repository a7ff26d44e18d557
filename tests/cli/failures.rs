//! Bad input, full disks, closed pipes and signals end in a clear message.

use std::io::Write;
use std::process::Stdio;

use crate::pcap::{decode, encode, packet};
use crate::support::{Folder, Ran, number};

#[test]
fn an_input_is_never_overwritten_under_any_name() {
    let folder = Folder::new();
    let capture = encode(&[packet(0, 1, 2)]);
    folder.write("p1.pcap", &capture);
    folder
        .run("mkdir soft hard; ln -s ../p1.pcap soft/p3.pcap; ln p1.pcap hard/p0.pcap")
        .ok();
    for arguments in [
        "p1.pcap --out .",
        "p1.pcap --out soft",
        "p1.pcap --out hard",
        "- --out . < p1.pcap",
        "p1.pcap --out new/..",
    ] {
        folder
            .run(&format!("guira replay {arguments}"))
            .fails(1, &["would overwrite the input", "--out"]);
        assert_eq!(folder.read("p1.pcap"), capture);
        assert!(!folder.path("p0.pcap").exists());
    }
}

#[test]
fn a_corrupt_file_is_named_with_its_offset_and_what_came_before_is_kept() {
    let folder = Folder::new();
    folder.write(
        "bad.pcap",
        [encode(&[packet(0, 1, 2)]), vec![0xee; 100]].concat(),
    );
    for workers in [1, 2] {
        folder
            .run(&format!(
                "guira replay bad.pcap --out out --workers {workers}"
            ))
            .fails(1, &["bad.pcap", "byte 100"]);
        assert_eq!(decode(&folder.read("out/p1.pcap")), [packet(0, 1, 2)]);
    }
}

#[test]
fn what_is_no_capture_is_refused_before_any_output_exists() {
    let folder = Folder::new();
    folder
        .run("touch empty; echo 'these are only words, and many of them' > text; mkdir folder")
        .ok();
    for name in ["empty", "text", "folder", "missing"] {
        folder
            .run(&format!("guira replay {name} --out out"))
            .fails(1, &[name]);
        assert!(!folder.path("out").exists());
    }
    assert!(
        !folder
            .run(r"guira replay $'a\e[2Jb'")
            .fails(1, &[r"a\u{1b}[2Jb"])
            .err
            .contains('\x1b')
    );
}

#[test]
fn a_full_disk_is_an_error_and_a_closed_pipe_ends_any_command_quietly() {
    let folder = Folder::new();
    folder
        .run("guira gen --frames 50000 --out in.pcap; mkdir full; ln -s /dev/full full/p2.pcap")
        .ok();
    folder
        .run("guira replay in.pcap --out full")
        .fails(1, &["p2.pcap", "disk is full"]);
    folder
        .run("guira replay in.pcap > /dev/full")
        .fails(1, &["standard output", "No space"]);
    for workers in [1, 2] {
        folder
            .run(&format!(
                "trap '' XFSZ; ulimit -f 100; guira replay in.pcap --out small --workers {workers}"
            ))
            .fails(1, &["small/p", "incomplete"]);
    }
    folder.run("guira replay in.pcap --state state").ok();
    // Work that is cut short has the status of SIGPIPE.
    for (command, status) in [
        ("replay in.pcap --loop 1000000 --trace", 141),
        ("replay in.pcap --loop 1000000 --trace --workers 2", 141),
        ("gen --frames 1000000000000 --out -", 141),
        ("replay in.pcap --report /dev/stdout", 141),
        ("replay in.pcap", 0),
        ("replay in.pcap --json", 0),
        ("analyze in.pcap", 0),
        ("history --state state", 0),
        ("sketch state --out -", 0),
        ("check $PROJECT/configs/vlans.toml", 0),
        ("manual", 0),
        ("completions bash", 0),
        ("--help", 0),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = Ran::from(
            folder
                .command(&format!("guira {command}"))
                .stdout(writer)
                .output()
                .unwrap(),
        );
        assert_eq!(
            (ran.status, ran.err.as_str()),
            (Some(status), ""),
            "{command}"
        );
    }
}

#[test]
fn wrong_usage_has_status_2() {
    let folder = Folder::new();
    folder.write("a.pcap", encode(&[]));
    for (script, phrase) in [
        ("guira replay", "<FILE>"),
        ("guira replay a.pcap --ports 1025", "1024"),
        ("guira replay a.pcap --loop 0", "--loop"),
        ("guira replay a.pcap a.pcap --ports 1", "--ports 2"),
        ("guira replay a.pcap a.pcap --split interface", "one file"),
        ("guira replay - -", "once"),
        ("guira replay a.pcap --set table.aging=1s", "ageing"),
        ("GUIRA_SIMD=mmx guira replay a.pcap", "portable"),
        ("guira gen --out - --json", "standard output"),
        ("guira gen --out x --multicast 5", "multicast"),
    ] {
        folder.run(script).fails(2, &[phrase]);
    }
}

/// Sends SIGINT once `script` has traced a frame, while its input stays open.
fn interrupt(script: &str) -> Ran {
    let folder = Folder::new();
    let mut child = folder
        .command(script)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = child.stdin.take().unwrap();
    input.write_all(&encode(&[packet(0, 1, 2)])).unwrap();
    std::io::Read::read_exact(child.stderr.as_mut().unwrap(), &mut [0]).unwrap();
    folder.run(&format!("kill -INT {}", child.id())).ok();
    child.wait_with_output().unwrap().into()
}

#[test]
fn an_interrupted_replay_reports_what_it_did_and_a_silent_pipe_does_not_hold_it() {
    let ran =
        interrupt("exec guira replay $PROJECT/pcaps/office.pcap --loop 1000000000 --trace --json")
            .fails(1, &["interrupted"]);
    assert!(number(&serde_json::from_str(&ran.out).unwrap(), "/frames") > 0);
    interrupt("exec guira replay - --trace --json").fails(1, &["stopped while waiting on a pipe"]);
    interrupt("exec guira replay - --trace --json --workers 2").fails(1, &["interrupted"]);
}

#[test]
fn a_quiet_command_still_says_why_it_failed() {
    for command in ["guira -q", "guira -qq", "RUST_LOG=off guira"] {
        Folder::new()
            .run(&format!("{command} replay missing.pcap"))
            .fails(1, &["error: ", "missing.pcap"]);
    }
}

#[test]
fn running_out_of_files_or_memory_names_the_fix() {
    let folder = Folder::new();
    folder.run("guira gen --frames 1000000 --out in.pcap").ok();
    folder
        .run("ulimit -n 64; guira replay in.pcap --ports 64 --out out")
        .fails(1, &["ulimit -n"]);
    folder
        .run(
            "ulimit -v 400000; guira replay $PROJECT/pcaps/left.pcap --loop 2 --set table.slots=16",
        )
        .ok();
    for options in [
        "--set table.slots=1000000000",
        "--preload-pcap --concat in.pcap{,,,,,,,}",
        "--workers 64",
    ] {
        let ran = folder.run(&format!("ulimit -v 400000; guira replay in.pcap {options}"));
        assert!(
            ran.fails(1, &[]).err.to_lowercase().contains("memory"),
            "{options}"
        );
    }
}

#[test]
fn check_tries_the_static_entries_and_warns_of_ports_that_cannot_run() {
    let folder = Folder::new();
    let entries: String = (1..=1000)
        .map(|n| format!("[[static]]\naddress = '02{n:010x}'\nport = 'p0'\n"))
        .collect();
    folder.write("full.toml", format!("table.slots = 1100\n{entries}"));
    assert_eq!(folder.run("guira check full.toml").ok().err, "");
    folder
        .run("guira check full.toml --set table.ways=2")
        .fails(1, &["full.toml", "does not fit", "table.slots"]);
    for (keys, fault) in [
        (["tap = 'abcdefghijklmnop'", ""], "15 bytes"),
        (["vhost.path = 'v'", "memif.path = './v'"], "both listen"),
        (
            [
                "stream.address = '0.0.0.0:7'",
                "stream.address = '127.0.0.1:7'",
            ],
            "both listen",
        ),
        (
            [
                "vxlan = { vni = 1, local = '127.0.0.1', evpn = true }",
                "dgram = { local = '127.0.0.1:4789', remote = '127.0.0.1:1' }",
            ],
            "both listen",
        ),
        (
            ["vhost = { path = 'v', group = 'no-such-group' }", ""],
            "no-such-group",
        ),
        (["", "[[mirror]]\nfile = 'absent/m.pcap'"], "absent/m.pcap"),
        (["memif.path = 'v'", "memif = { path = 'v', id = 1 }"], ""),
    ] {
        folder.write(
            "ports.toml",
            format!(
                "[[port]]\nname = 'a'\n{}\n[[port]]\nname = 'b'\n{}",
                keys[0], keys[1]
            ),
        );
        let warning = folder.run("guira check ports.toml").ok().err;
        assert!(
            warning.contains(fault) && warning.is_empty() == fault.is_empty(),
            "{keys:?}: {warning}"
        );
    }
    folder.write(
        "twice.toml",
        "[[port]]\nname = 'a'\n[[port]]\nname = 'b'\ninterface = 'a'",
    );
    assert!(
        folder
            .run("guira check twice.toml")
            .ok()
            .err
            .contains("both have the interface a")
    );
}

#[test]
fn a_line_feed_in_a_name_starts_no_line() {
    let folder = Folder::new();
    for command in [
        "gen --out $n",
        "analyze ./$n",
        "history --state $n",
        "check --set=$n x",
        "show ports --control $n",
        "diff $n $n",
        "replay --ports $n x",
    ] {
        let ran = folder.run(&format!("n=$'x\\nforged'; IFS=; guira {command}"));
        assert!(
            !format!("{}{}", ran.out, ran.err).contains("\nforged"),
            "{command}"
        );
    }
}

#[test]
fn one_signal_ends_the_wait_for_a_named_pipe_s_reader() {
    let folder = Folder::new();
    folder.run("mkdir out; mkfifo out/p1.pcap").ok();
    for option in ["--out out", "--report out/p1.pcap"] {
        folder
            .run(&format!(
                "timeout --foreground -k 20 2 guira replay $PROJECT/pcaps/left.pcap {option}"
            ))
            .fails(124, &[]);
    }
}
