//! Encodings, files that are not configurations, and damaged input.

use std::path::Path;

use super::*;

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let windows = text.replace('\n', "\r\n");
    [format!("\u{feff}{windows}"), windows]
        .into_iter()
        .flat_map(|text| {
            [
                utf16(&text, u16::to_le_bytes),
                utf16(&text, u16::to_be_bytes),
                text.into_bytes(),
            ]
        })
        .collect()
}

#[test]
fn every_encoding_gives_the_same_values_and_places() {
    for bytes in encodings("# 交换机一号的配置\n[[port]]\nname = 'büro🙂'\n") {
        assert_eq!(names(&load(bytes, &[]).unwrap()), ["büro🙂"]);
    }
    for bytes in encodings("port = [{ name = '🙂', x = 1 }]\n") {
        assert!(first_line(bytes).starts_with("1:23: [[port]] has no key `x`"));
    }
}

#[test]
fn a_legacy_code_page_passes_only_in_comments() {
    let commented = b"# B\xfcro's\n[[port]] # \x93\nname = \"a\\\"#\" # \xe9\xe8";
    assert_eq!(names(&load(commented, &[]).unwrap()), ["a\"#"]);
    for (bytes, place) in [
        (&b"# \xfc\n[[port]]\nname = 'b\xfcro'"[..], "3:10"),
        (b"[[port]]\nname = \"\\\"#\xfc\"", "2:12"),
        (b"[[port]]\nname = '''\n#\xfc'''", "3:2"),
        (b"\xff\xfea\0\n\0b", "2:1"),
    ] {
        let message = first_line(bytes);
        assert!(
            message.starts_with(&format!("{place}: this character is not")),
            "{message}"
        );
    }
}

#[test]
fn other_files_are_named_for_what_they_are() {
    assert!(first_line(b"\xd4\xc3\xb2\xa1\x02\0\x04\0").starts_with("this is a packet capture"));
    assert!(first_line(b"\n\r\r\n\x1c\0\0\0").starts_with("this is a packet capture"));
    assert!(first_line(b"\x1f\x8b\x08\0").starts_with("this is a compressed file"));
    assert!(first_line([0; 64]).starts_with("1:1: a NUL byte is not text"));
    let folder = tempfile::tempdir().unwrap();
    for (path, expected) in [
        (folder.path(), "this is a directory"),
        (&folder.path().join("absent.toml"), "no such file"),
        (Path::new("/dev/zero"), "this is over 16 MiB"),
    ] {
        let message = Config::load(Some(path), &[], &Default::default())
            .unwrap_err()
            .to_string();
        assert!(
            message.starts_with(&format!("{}: {expected}", path.display())),
            "{message}"
        );
    }
}

#[test]
fn deep_nesting_is_refused() {
    assert!(load(format!("a = {}", "[".repeat(100_000)), &[]).is_err());
    assert!(load(format!("{}a = 1", "a.".repeat(100_000)), &[]).is_err());
    assert!(load("", &[&format!("table.slots={}", "{a=".repeat(10_000))]).is_err());
}

#[test]
fn damage_never_panics_or_reaches_the_terminal() {
    const PIECES: &[&str] = &[
        "\"", "'", "'''", "[", "]", "{", "}", "=", ",", ".", "#", "\n", "\r", "\\", " ", "é", "“",
        "\x1b", "\u{feff}", "0", "-", "_", "0x", "1e", ":", "a",
    ];
    let example = include_bytes!("../../../configs/multicast.toml");
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let noise: String = (0..random.usize(1..7))
            .map(|_| PIECES[random.usize(..PIECES.len())])
            .collect();
        let mut bytes = example.to_vec();
        bytes[random.usize(..example.len())] = random.u8(..);
        let at = random.usize(..example.len());
        bytes.splice(at..at, noise.bytes());
        let argument = |key| Config::load(None, &[format!("{key}{noise}")], &Default::default());
        let results = [
            load(bytes, &[]),
            load(&noise, &[]),
            argument("port.p0.groups="),
            argument("table.ageing="),
            argument("port."),
        ];
        for error in results.into_iter().filter_map(Result::err) {
            let message = error.to_string();
            assert!(
                message.chars().all(|c| c == '\n' || !c.is_control()),
                "{message:?}"
            );
        }
    }
}
