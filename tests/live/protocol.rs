//! The control socket's documented protocol, and its bounds.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::harness::frames::numbered;
use crate::harness::{Driver, Lab, PATIENCE, assert_carries, streaming, wait_until};

fn connect(lab: &Lab) -> UnixStream {
    let stream = UnixStream::connect(lab.folder.path("control.sock")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn reply(stream: &mut impl BufRead) -> Value {
    let mut line = String::new();
    stream.read_line(&mut line).unwrap();
    serde_json::from_str(&line).unwrap_or_else(|_| panic!("not JSON: {line:?}"))
}

fn request(lab: &Lab, line: impl AsRef<[u8]>) -> BufReader<UnixStream> {
    let mut stream = connect(lab);
    // A refusal may come before the request has been sent.
    let _ = stream.write_all(&[line.as_ref(), b"\n"].concat());
    BufReader::new(stream)
}

fn ask(lab: &Lab, line: impl AsRef<[u8]>) -> Value {
    reply(&mut request(lab, line))
}

#[test]
fn every_documented_request_is_answered_on_an_owner_only_socket() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    let _switch = lab.launch("bash -c 'umask 0; exec \"$@\"' - guira run p1");
    let socket = lab.folder.path("control.sock").metadata().unwrap();
    assert_eq!(socket.permissions().mode() & 0o777, 0o600);

    let address = "02:00:00:00:00:99";
    let add = json!({"command": "fdb_add", "address": address, "port": "two", "vlan": 7});
    #[rustfmt::skip]
    let exchanges = [
        (json!({"command": "stats"}), "/frames", json!(0)),
        (json!({"command": "port_add", "interface": "p2", "name": "two"}), "/ports/0/name", json!("two")),
        (json!({"command": "ports"}), "/ports/1/interface", json!("p2")),
        (add.clone(), "/changed", json!(1)),
        (json!({"command": "fdb", "port": "two", "vlan": 7}), "/entries/0/address", json!(address)),
        (json!({"command": "fdb_del", "address": address, "vlan": 7}), "/changed", json!(1)),
        (add, "/changed", json!(1)),
        (json!({"command": "fdb_flush", "static": true}), "/changed", json!(1)),
        (json!({"command": "fdb"}), "/entries", json!([])),
    ];
    for (request, pointer, wanted) in exchanges {
        let answer = ask(&lab, request.to_string());
        assert_eq!(answer["result"].pointer(pointer), Some(&wanted), "{answer}");
    }

    let mut capture = request(&lab, r#"{"command": "capture", "port": "two"}"#);
    assert_eq!(reply(&mut capture), json!({"result": {}}));
    let frames = numbered(a.mac, b.mac, 1);
    assert_carries(&a.wire(), &[&b.wire()], &frames);
    let chunk = (0..100)
        .map(|_| reply(&mut capture))
        .find(|chunk| chunk["bytes"] != 0);
    assert_eq!(chunk, Some(json!({"bytes": 76, "missed": 0})));
    let mut record = [0; 76];
    capture.read_exact(&mut record).unwrap();
    assert_eq!(record[16..], frames[0]);

    let answer = ask(&lab, r#"{"command": "port_del", "port": "two"}"#);
    assert_eq!(answer, json!({"result": {"changed": 1}}));
}

#[test]
fn a_malformed_or_oversized_request_gets_an_error() {
    let lab = lab!();
    lab.hosts([Driver::Auto; 2]);
    let switch = lab.start("");
    let padded = |len: usize| r#"{"command": "stats"}"#.to_owned() + &" ".repeat(len - 20);
    let add = |address: &str, vlan: i32| {
        json!({"command": "fdb_add", "address": address, "port": "p1", "vlan": vlan}).to_string()
    };
    for line in [
        String::new(),
        "stats".to_owned(),
        "[".repeat(4000),
        r#"{"command": "dance"}"#.to_owned(),
        r#"{"command": "fdb_add"}"#.to_owned(),
        r#"{"command": "fdb_flush", "prot": "p1"}"#.to_owned(),
        r#"{"command": "port_add", "interface": ""}"#.to_owned(),
        r#"{"command": "port_add", "interface": "tap:t\u0000x"}"#.to_owned(),
        r#"{"command": "port_add", "interface": "tap:t0", "name": "a\nb"}"#.to_owned(),
        add("ff:ff:ff:ff:ff:ff", 0),
        add("00:00:00:00:00:00", 0),
        add("02:00:00:00:00:01", 4096),
        add("02:00:00:00:00:01", -1),
        padded(4097),
        padded(1 << 20),
    ] {
        let answer = ask(&lab, &line);
        assert!(answer["error"].is_string(), "{line:.80}: {answer}");
    }
    assert!(ask(&lab, b"\xff\xfe")["error"].is_string());
    assert_eq!(ask(&lab, padded(4095))["result"]["fdb"]["entries"], 0);
    assert_eq!(switch.stop()["ports"].as_array().unwrap().len(), 2);
}

#[test]
fn silent_and_slow_clients_are_bounded_and_hold_up_nothing() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Auto; 2]);
    let switch = lab.start("");
    let (start, mut slow) = (Instant::now(), connect(&lab));
    assert_eq!(switch.ask("show stats")["frames"], 0);

    let silent: Vec<_> = (0..40).map(|_| connect(&lab)).collect();
    streaming(&a, &b, || {
        assert!(reply(&mut BufReader::new(&silent[39]))["error"].is_string());
    });
    // The time allowed is for the whole request, not for each byte.
    wait_until("the slow client to be cut off", || {
        slow.write_all(b" ").is_err()
    });
    assert!(start.elapsed() >= Duration::from_secs(5));
    for stream in &silent[..39] {
        assert!(reply(&mut BufReader::new(stream))["error"].is_string());
    }
    wait_until("room for a client", || {
        ask(&lab, r#"{"command": "stats"}"#)["result"].is_object()
    });
    let _lingering = connect(&lab);
    switch.stop();
}
