//! `guira diff`, `guira sketch` and `guira size sketch`.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::ops::Range;

use serde_json::json;

use crate::pcap::{EVERYONE, encode, packet};
use crate::support::{Folder, number};

/// Makes a state folder whose table has these stations.
fn table(folder: &Folder, name: &str, stations: Range<u32>) {
    let speak = |station: u32| {
        let mut packet = packet(0, 0, EVERYONE);
        packet.data[8..12].copy_from_slice(&station.to_be_bytes());
        packet
    };
    folder.write("in.pcap", encode(&stations.map(speak).collect::<Vec<_>>()));
    folder
        .run(&format!("guira replay in.pcap --state {name}"))
        .ok();
}

#[test]
fn folders_and_sketches_are_compared_from_a_small_message() {
    let folder = Folder::new();
    table(&folder, "a", 0..100_000);
    table(&folder, "b", 400..100_600);
    let found = folder.run("guira diff a b --json").json();
    assert!(
        (380..420).contains(&number(&found, "/only_a"))
            && (580..620).contains(&number(&found, "/only_b")),
        "{found}"
    );
    assert_eq!(
        number(&found, "/estimate"),
        number(&found, "/only_a") + number(&found, "/only_b")
    );
    folder
        .run("guira sketch a --out a.sketch; guira sketch b --out b.sketch")
        .ok();
    assert_eq!(
        number(&found, "/bytes"),
        folder
            .read("a.sketch")
            .len()
            .max(folder.read("b.sketch").len()) as u64
    );
    for command in [
        "guira diff a b.sketch",
        "guira diff a.sketch b.sketch",
        "guira sketch b --out - | guira diff a -",
    ] {
        assert_eq!(folder.run(&format!("{command} --json")).json(), found);
    }
    assert_eq!(
        folder
            .run("guira diff a a.sketch --threshold 0 --json")
            .json()["estimate"],
        0
    );
    folder.run("guira diff a b --threshold 1100").ok();
    let ran = folder
        .run("guira diff a b --threshold 900 --json")
        .fails(1, &["over the threshold of 900"]);
    assert_eq!(
        serde_json::from_str::<serde_json::Value>(&ran.out).unwrap(),
        found
    );
}

#[test]
fn exact_lists_the_entries() {
    let folder = Folder::new();
    table(&folder, "a", 1..10);
    table(&folder, "b", 2..11);
    let found = folder.run("guira diff a b --exact --json").json();
    assert_eq!(
        found["entries"],
        json!([{"address": "02:00:00:00:00:01", "vlan": 0, "only": "a"}, {"address": "02:00:00:00:00:0a", "vlan": 0, "only": "b"}])
    );
    assert!(
        folder
            .run("guira diff a b --exact")
            .ok()
            .out
            .ends_with("02:00:00:00:00:0a     0  B\n")
    );
    folder
        .run("guira sketch b --out b.sketch; guira diff a b.sketch --exact")
        .fails(1, &["b.sketch: a sketch holds no addresses"]);
}

#[test]
fn a_wrong_sketch_is_named_with_its_cause() {
    let folder = Folder::new();
    table(&folder, "a", 1..1000);
    folder.run("guira sketch a --out good; guira sketch a --seed 9 --out seeded; head -c 100 good > cut; cp good huge; truncate -s 1G huge; mkdir empty").ok();
    for (name, at) in [("newer", 9), ("damaged", 60)] {
        let mut bytes = folder.read("good");
        bytes[at] ^= 1;
        folder.write(name, bytes);
    }
    for (name, cause) in [
        (
            "seeded",
            "--seed 9, and the other with --method wrapped --cells 16384 --seed 0",
        ),
        ("cut", "is cut off after 100 bytes"),
        ("huge", "is over the 8 MiB"),
        ("newer", "has format 257, from a newer Guira"),
        ("damaged", "is damaged"),
        ("in.pcap", "is not a sketch"),
        ("empty", "holds no saved table"),
        ("absent", "there is no such folder, socket or file"),
    ] {
        folder
            .run(&format!("guira diff good {name}"))
            .fails(1, &[&format!("{name}: "), cause]);
    }
    folder
        .run("guira sketch a --out in.pcap")
        .fails(1, &["in.pcap: exists, and is something else"]);
}

#[test]
fn a_server_that_is_no_switch_costs_little() {
    let folder = Folder::new();
    table(&folder, "a", 1..10);
    for (head, endless, cause) in [
        ("HTTP/1.1 200 OK\r\n\r\n", true, "is over the 8 MiB"),
        ("HTTP/1.1 200 OK\r\n\r\nGUIRAskt", false, "is cut off"),
        ("HTTP/1.1 404 No\r\n\r\n", false, "status 404"),
        ("SSH-2.0\r\n", false, "not HTTP"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            let mut client = listener.accept().unwrap().0;
            assert!(client.read(&mut [0; 1000]).unwrap() > 0);
            client.write_all(head.as_bytes()).unwrap();
            while endless && client.write_all(&[0; 1 << 16]).is_ok() {}
        });
        folder
            .run(&format!("guira diff a {address}"))
            .fails(1, &[cause]);
    }
}

/// Both were made from the state folder beside them.
#[test]
fn format_1_still_matches_its_table() {
    let folder = Folder::new();
    for method in ["wrapped", "tug-of-war"] {
        let found = folder
            .run(&format!(
                "cd $PROJECT/tests/formats; guira diff state-1 sketch-1-{method} --json"
            ))
            .json();
        assert_eq!(
            [&found["estimate"], &found["entries_b"], &found["method"]],
            [&json!(0), &json!(3), &json!(method)]
        );
    }
}

#[test]
fn every_estimator_improves_with_bytes_and_the_wrapped_filter_beats_the_papers_others() {
    let measured = Folder::new()
        .run("guira size sketch --entries 10000 --differences 100 --trials 30 --json")
        .json();
    let error = |name: &str, size: usize| {
        measured["methods"]
            .as_array()
            .unwrap()
            .iter()
            .find(|method| method["name"] == name)
            .unwrap()["points"][size]["error"]
            .as_f64()
            .unwrap()
    };
    for name in [
        "wrapped",
        "uncorrected",
        "tug-of-war",
        "bloom",
        "min-wise",
        "sampling",
    ] {
        assert!(
            error(name, 5) < 0.2 && error(name, 5) * 3.0 < error(name, 0),
            "{name}"
        );
    }
    for other in ["uncorrected", "bloom", "min-wise", "sampling"] {
        assert!(error("wrapped", 2) < error(other, 2), "{other}");
    }
}

#[test]
fn a_wrong_vxlan_port_is_refused_with_its_place_and_a_fix() {
    let folder = Folder::new();
    let good = "vxlan = { vni = 1, local = '192.0.2.1', remotes = ['192.0.2.2'] }";
    let second = |keys: &str| format!("{good}\n[[port]]\nname = 'b'\n{keys}");
    for (keys, said) in [
        (
            good.replace("remotes", "remote"),
            "3:41: `vxlan` has no key `remote`; did you mean `remotes`?",
        ),
        (
            good.replace("= 1,", "= 16777216,"),
            "3:17: `vni` cannot be 16777216",
        ),
        (good.replace("vni = 1,", ""), "`vxlan` has no `vni`"),
        (
            good.replace("192.0.2.2", "239.1.1.1"),
            "one machine's routable",
        ),
        (
            good.replace("192.0.2.2", "192.0.2.2%eth0"),
            "such as \"192.0.2.1\" or \"fe80::1%eth0\"",
        ),
        (
            good.replace("192.0.2.2", "fe80::2%b")
                .replace("192.0.2.1", "fe80::1%a"),
            "these name a and b",
        ),
        (
            good.replace("192.0.2.2", "2001:db8::1"),
            "different IP versions",
        ),
        (
            good.replace("remotes = ['192.0.2.2']", "evpn = true") + "\ntrunk = [1, 2]",
            "takes one VLAN a VNI",
        ),
        (good.replace("}", ", evpn = true }"), "remove `remotes`"),
        (format!("{good}\ninterface = 'eth0'"), "remove `interface`"),
        (
            second(&format!("access = 5\n{good}")),
            "ports a and b both have VNI 1",
        ),
        (
            second(&good.replace("= 1,", "= 2,")),
            "both give VLAN 0 a VNI",
        ),
        ("vxlan = 10".to_owned(), "use a table such as"),
    ] {
        folder.write("bad.toml", format!("[[port]]\nname = 'a'\n{keys}\n"));
        folder
            .run("guira check bad.toml")
            .fails(1, &["bad.toml:", said]);
    }
    folder.write(
        "good.toml",
        "[[port]]\nname = 'a'\n[port.vxlan]\nvni = 1\nlocal = '2001:db8::1'\nevpn = true\n",
    );
    folder
        .run("guira check good.toml; guira check $PROJECT/configs/evpn.toml")
        .ok();
}
