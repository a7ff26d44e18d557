//! Linux guests under QEMU, with their default offloads.

use super::await_up;
use crate::harness::as_nobody;
use crate::harness::frames::noise;
use crate::harness::guest::{Guest, SHARED_MEMORY};
use crate::harness::{Driver, Host, Lab, Process, Signal, Switch, two_cores};

/// How one guest is attached: the switch's port, QEMU's options, and those of its device.
struct Attachment {
    port: &'static str,
    options: String,
    device: &'static str,
}

fn vhost(port: &'static str, socket: &str, netdev: &str, device: &'static str) -> Attachment {
    let options = format!(
        "{SHARED_MEMORY} -chardev socket,id=c,{socket} -netdev vhost-user,id=n,chardev=c{netdev}"
    );
    Attachment {
        port,
        options,
        device,
    }
}

fn plain(port: &'static str, netdev: &str) -> Attachment {
    Attachment {
        port,
        options: format!("-netdev {netdev},id=n"),
        device: "",
    }
}

/// Gives the guest four megabytes of its own, and serves them over HTTP. Returns their checksum.
fn serve_file(guest: &mut Guest) -> String {
    guest.sh(
        "mkdir www && head -c 4000000 /dev/urandom > www/file && httpd -h www && md5sum < www/file",
    )
}

#[track_caller]
fn assert_fetches(guest: &mut Guest, address: &str, checksum: &str) {
    guest.sh(&format!(
        "timeout 20 sh -c 'until ping -c 1 -W 1 {address} >/dev/null; do :; done'"
    ));
    guest.sh(&format!("ping -c 1 -W 30 -s 8000 {address}"));
    let got = guest.sh(&format!(
        "timeout 120 wget -q -O - http://{address}/file | md5sum"
    ));
    assert_eq!(got, checksum);
    // Retransmission would hide a segment that was damaged now and then. This is InCsumErrors.
    assert_eq!(
        guest.sh("awk '/^Tcp: [0-9]/ { print $NF }' /proc/net/snmp"),
        "0"
    );
}

/// Starts DHCP and HTTP servers on the host. Returns them, and the checksum of the file served.
fn serve_host(lab: &Lab, host: &Host) -> ([Process; 2], String) {
    host.go_online();
    let leases =
        "static_lease 02:00:00:00:00:0b 192.0.2.11\nstatic_lease 02:00:00:00:00:0c 192.0.2.12";
    let pool = "start 192.0.2.100\nend 192.0.2.110\nmax_leases 11\noption subnet 255.255.255.0";
    lab.folder.write(
        "dhcp.conf",
        format!("interface eth0\nlease_file leases\n{pool}\n{leases}\n"),
    );
    lab.folder.write("file", noise(1, 4_000_000));
    let servers = ["udhcpd -f dhcp.conf", "httpd -f"]
        .map(|server| host.spawn(&format!("exec busybox {server}")));
    (servers, lab.sh("md5sum < file").trim().to_owned())
}

fn kill(switch: Switch<'_>) {
    switch.process.signal(Signal::KILL);
    switch.process.wait();
}

/// Two guests and a namespace reach each other, also after the switch is killed and after a reboot.
fn guests_work(attachments: [Attachment; 2], options: &str, modes: [&str; 2]) {
    let lab = lab!("qemu-system-x86_64", "busybox", "cpio");
    lab.sh("ip link set lo up");
    let [host] = lab.hosts([Driver::Auto]);
    let (_servers, host_checksum) = serve_host(&lab, &host);
    let ports = format!("{} {} {options}", attachments[0].port, attachments[1].port);
    let switch = lab.start(&ports);
    let mut guests = [0, 1].map(|index| {
        let Attachment {
            options, device, ..
        } = &attachments[index];
        Guest::start(&lab, 11 + index as u32, "", options, device)
    });
    let join = |guest: &mut Guest| {
        guest.sh("udhcpc -q -n -t 30 -T 1 -s /bin/lease");
        serve_file(guest)
    };
    let check = |guests: &mut [Guest; 2], checksums: &[String; 2]| {
        for (index, guest) in guests.iter_mut().enumerate() {
            assert_fetches(guest, "192.0.2.1", &host_checksum);
            assert_fetches(
                guest,
                &format!("192.0.2.{}", 12 - index),
                &checksums[1 - index],
            );
            let script = format!(
                "busybox wget -q -O - http://192.0.2.{}/file | md5sum",
                11 + index
            );
            assert_eq!(host.sh(&script).trim(), checksums[index]);
        }
        assert!(host.sh("nstat -asz TcpInCsumErrors").contains(" 0 "));
    };
    guests.iter_mut().for_each(Guest::await_boot);
    let mut checksums = guests.each_mut().map(join);
    check(&mut guests, &checksums);
    let status = switch.ask("show ports");
    assert_eq!(
        [1, 2].map(|port| status["ports"][port]["mode"].as_str().unwrap()),
        modes
    );

    // The rings are in use when the switch dies.
    guests[0].sh("(timeout 5 sh -c 'while wget -q -O /dev/null http://192.0.2.12/file; do :; done' &>/dev/null &); sleep 1");
    kill(switch);
    let switch = lab.start(&ports);
    check(&mut guests, &checksums);

    for (guest, checksum) in guests.iter_mut().zip(&mut checksums) {
        guest.reboot();
        *checksum = join(guest);
    }
    check(&mut guests, &checksums);
    let status = switch.ask("show ports");
    for port in [1, 2] {
        assert_eq!(status["ports"][port]["peer"]["faults"], 0, "{status}");
    }
    switch.stop();
}

#[test]
fn vhost_user_with_a_split_and_a_packed_ring() {
    let attachments = [
        vhost("vhost:a.sock", "path=a.sock,reconnect=1", "", ""),
        vhost("vhost:b.sock", "path=b.sock,reconnect=1", "", ",packed=on"),
    ];
    guests_work(
        attachments,
        "",
        ["split, 1 queue, offloads", "packed, 1 queue, offloads"],
    );
}

#[test]
fn vhost_user_with_qemu_listening_two_queues_and_a_guest_without_offloads() {
    let bare = ",csum=off,guest_csum=off,host_tso4=off,host_tso6=off,host_ecn=off,guest_tso4=off,\
                guest_tso6=off,guest_ecn=off,mrg_rxbuf=off,host_mtu=1500";
    let attachments = [
        vhost(
            "vhost-client:a.sock",
            "path=a.sock,server=on",
            ",queues=2 -smp 2",
            ",mq=on",
        ),
        vhost("vhost-client:b.sock", "path=b.sock,server=on", "", bare),
    ];
    let options = format!("--cores {}", two_cores());
    guests_work(
        attachments,
        &options,
        ["split, 2 queues, offloads", "split, 1 queue"],
    );
}

#[test]
fn stream_over_a_unix_socket_and_tcp() {
    let attachments = [
        plain(
            "stream-client:a.sock",
            "stream,server=on,addr.type=unix,addr.path=a.sock",
        ),
        plain(
            "stream-client:127.0.0.1:5000",
            "stream,server=on,addr.type=inet,addr.host=127.0.0.1,addr.port=5000",
        ),
    ];
    guests_work(attachments, "", ["unix", "tcp"]);
}

#[test]
fn dgram_over_a_unix_socket_and_udp() {
    let udp = "dgram,local.type=inet,local.host=127.0.0.1,local.port=5001,\
               remote.type=inet,remote.host=127.0.0.1,remote.port=5000";
    let attachments = [
        plain(
            "dgram:a.sock,vm.sock",
            "dgram,local.type=unix,local.path=vm.sock,remote.type=unix,remote.path=a.sock",
        ),
        plain("dgram:127.0.0.1:5000,127.0.0.1:5001", udp),
    ];
    guests_work(attachments, "", ["unix", "udp"]);
}

#[test]
fn an_ordinary_user_joins_two_guests() {
    let lab = lab!("qemu-system-x86_64", "cpio", "setpriv");
    let guira = as_nobody(&lab, "");
    let nobody = guira.trim_end_matches("./guira");
    let switch = lab.launch(&format!("{guira} run vhost:a.sock vhost:b.sock"));
    let mut guests = [(11, "a"), (12, "b")].map(|(number, name)| {
        let options = vhost("", &format!("path={name}.sock"), "", "").options;
        Guest::start(&lab, number, nobody, &options, "")
    });
    for (number, guest) in (11..).zip(&mut guests) {
        guest.await_boot();
        guest.sh(&format!("ip address add 192.0.2.{number}/24 dev eth0"));
    }
    await_up(&switch, &["a", "b"]);
    let checksum = serve_file(&mut guests[1]);
    assert_fetches(&mut guests[0], "192.0.2.12", &checksum);
    // Segments longer than the MTU crossed whole.
    let port = switch.port("a");
    assert!(
        port["tx_bytes"].as_u64() > port["tx"].as_u64().map(|frames| 1514 * frames),
        "{port}"
    );
    switch.stop();
}

#[test]
fn memory_that_is_not_shared_is_named_with_its_fix() {
    let lab = lab!("qemu-system-x86_64", "cpio");
    let mut switch = lab.launch("guira run vhost:a.sock vhost:b.sock");
    let private = SHARED_MEMORY.replace("share=on", "share=off");
    let mut guests = [(11, "a", ""), (12, "b", &private)].map(|(number, name, memory)| {
        let options = format!(
            "{memory} -chardev socket,id=c,path={name}.sock -netdev vhost-user,id=n,chardev=c"
        );
        Guest::start(&lab, number, "", &options, "")
    });
    guests.iter_mut().for_each(Guest::await_boot);
    for name in ["a", "b"] {
        switch
            .process
            .await_log(&format!("{name}: the guest's memory is not shared"));
    }
    assert!(
        switch
            .process
            .log()
            .contains("memory-backend-memfd,id=m,size=…,share=on")
    );
}
