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
fn a_full_disk_or_a_closed_pipe_is_an_error_and_no_hang() {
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
        folder
            .run(&format!(
                "guira replay in.pcap --loop 1000000 --trace --workers {workers} | head -1"
            ))
            .fails(1, &["closed the pipe"]);
    }
    folder
        .run("guira gen --frames 1000000000000 --out - | head -c 1")
        .fails(1, &["pipe was closed"]);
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
}

#[test]
fn a_quiet_command_still_says_why_it_failed() {
    for command in ["guira -q", "guira -qq", "RUST_LOG=off guira"] {
        Folder::new()
            .run(&format!("{command} replay missing.pcap"))
            .fails(1, &["error: ", "missing.pcap"]);
    }
}
