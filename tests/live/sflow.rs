//! sFlow, as tshark and nfdump's collector read it.

use std::collections::HashMap;

use serde_json::Value;

use crate::harness::frames::{BROADCAST, frame, numbered};
use crate::harness::{Driver, Lab, Process, Signal, assert_carries, two_cores, wait_until};
use crate::support::{number, per_port};

/// Records the datagrams in `sflow.pcap`, while `sfcapd` stores their flows.
struct Collector([Process; 2]);

impl Collector {
    fn start(lab: &Lab, options: &str) -> Collector {
        lab.sysctl("net/ipv6/conf/lo/disable_ipv6", "0");
        lab.sh("ip link set lo up; mkdir flows");
        let mut capture = lab.spawn("exec tcpdump -i lo -B 32768 -s 2000 -U --immediate-mode -Z root -w sflow.pcap udp port 6343");
        capture.await_log("listening on");
        let store = lab.spawn(&format!(
            "exec sfcapd -w flows -p 6343 -B 8000000 {options}"
        ));
        wait_until("sfcapd", || lab.sh("ss -uln").contains(":6343"));
        Collector([capture, store])
    }

    /// Waits for all the samples that the summary counts, and for each port's last counters.
    fn finish(self, lab: &Lab, summary: &Value) {
        let (samples, rx) = (
            number(summary, "/sflow/samples") as usize,
            per_port(summary, "rx"),
        );
        wait_until("the last datagram", || {
            let fields = fields(lab, "sflow.flow_sample.sampling_rate sflow_245.ifinpkt");
            fields[0].len() == samples
                && fields[1]
                    .iter()
                    .map(|text| text.parse().unwrap())
                    .collect::<Vec<u64>>()
                    .ends_with(&rx)
        });
        wait_until("sfcapd to have read them", || {
            lab.sh("ss -Huln").split_whitespace().nth(1) == Some("0")
        });
        for process in self.0 {
            process.signal(Signal::TERM);
            process.wait();
        }
        assert_eq!(
            lab.sh("tshark -r sflow.pcap -Y '_ws.malformed || !sflow' -T fields -e frame.number"),
            ""
        );
    }
}

/// All the values of each of tshark's fields, in order.
fn fields(lab: &Lab, names: &str) -> Vec<Vec<String>> {
    // The capture may end inside a packet that is still being written.
    let lines = lab
        .run(&format!(
            "tshark -r sflow.pcap -T fields -e {}",
            names.replace(' ', " -e ")
        ))
        .out;
    let column = |index| {
        lines
            .lines()
            .flat_map(|line| line.split('\t').nth(index).unwrap().split_terminator(','))
            .map(str::to_owned)
            .collect()
    };
    (0..names.split(' ').count()).map(column).collect()
}

/// Four standard deviations of a total that is scaled from so many samples, whose sizes vary less than twofold.
#[track_caller]
fn assert_within_sampling_error(scaled: u64, counted: u64, samples: u64) {
    let error = scaled.abs_diff(counted) as f64 / counted as f64;
    assert!(
        error < 4.0 * (2.0 / samples as f64).sqrt(),
        "{scaled} for {counted}"
    );
}

#[test]
fn a_replays_samples_scale_to_its_port_counters() {
    const SAMPLING: u64 = 50;
    let lab = lab!("tshark", "tcpdump", "sfcapd", "nfdump", "ss");
    let collector = Collector::start(&lab, "-4");
    lab.sh("guira gen --hosts 50 --frames 400000 --sizes imix --vlans 2 --popularity zipf --out a.pcap --out b.pcap");
    let summary = lab.run(&format!("guira replay a.pcap b.pcap --workers 2 --set sflow.collector=127.0.0.1 --set sflow.sampling={SAMPLING} --set table.seed=1 --json")).json();
    collector.finish(&lab, &summary);
    assert_eq!(number(&summary, "/sflow/lost"), 0);

    let decoded = fields(
        &lab,
        "sflow.flow_sample.input_interface sflow_245.header.frame_length sflow_245.ifinoct sflow_245.sequence_number sflow_245.vlan.in vlan.id",
    );
    let [inputs, lengths, octets, sequence] = [0, 1, 2, 3].map(|field| {
        decoded[field]
            .iter()
            .map(|text| text.parse().unwrap())
            .collect::<Vec<u64>>()
    });
    assert!(sequence.iter().copied().eq(1..=sequence.len() as u64));
    assert_eq!(decoded[4], decoded[5]);
    let mut stored: HashMap<u64, [u64; 2]> = HashMap::new();
    for line in lab
        .sh("nfdump -R flows -q -N -o 'fmt:%in %pkt %byt'")
        .lines()
    {
        let numbers: Vec<u64> = line
            .split_whitespace()
            .map(|text| text.parse().unwrap())
            .collect();
        let totals = stored.entry(numbers[0]).or_default();
        *totals = [totals[0] + numbers[1], totals[1] + numbers[2]];
    }
    for (index, (frames, bytes)) in (1..).zip(
        per_port(&summary, "rx")
            .into_iter()
            .zip(per_port(&summary, "rx_bytes")),
    ) {
        let own = || {
            inputs
                .iter()
                .zip(&lengths)
                .filter(|(input, _)| **input == index)
                .map(|(_, len)| len)
        };
        let (samples, bytes) = (own().count() as u64, bytes + 4 * frames);
        let scaled = [SAMPLING * samples, SAMPLING * own().sum::<u64>()];
        println!(
            "port {index}: {scaled:?} scaled from {samples} samples, for {frames} frames and {bytes} bytes"
        );
        assert_within_sampling_error(scaled[0], frames, samples);
        assert_within_sampling_error(scaled[1], bytes, samples);
        assert_eq!(stored[&index], scaled);
        assert_eq!(octets[octets.len() + index as usize - 3], bytes);
    }
}

#[test]
fn a_live_switch_says_where_each_frame_went_and_takes_up_a_collector_by_reload() {
    let lab = lab!("tshark", "tcpdump", "sfcapd", "ss");
    let [a, b, c] = lab.hosts([Driver::Packet, Driver::Xdp, Driver::Socket]);
    let collector = Collector::start(&lab, "-6");
    lab.folder.write("c.toml", "");
    let switch = lab.start(&format!("--config c.toml --cores {}", two_cores()));
    let wires = [&a, &b, &c].map(|host| host.wire());
    assert_carries(
        &wires[1],
        &[&wires[0], &wires[2]],
        &[frame(b.mac, BROADCAST, 0, 60)],
    );

    lab.folder.write(
        "c.toml",
        "[sflow]\ncollector = '::1'\nsampling = 1\npolling = '200ms'\nagent = '192.0.2.1'",
    );
    switch.ask("reload");
    assert_carries(
        &wires[0],
        &[&wires[1], &wires[2]],
        &[frame(a.mac, BROADCAST, 0, 1000)],
    );
    wires[0].send(&frame(a.mac, a.mac, 0, 60));
    assert_carries(&wires[0], &[&wires[1]], &numbered(a.mac, b.mac, 100));
    wait_until("counters while it runs", || {
        !fields(&lab, "sflow_245.ifinpkt")[0].is_empty()
    });
    collector.finish(&lab, &switch.stop());

    let decoded = fields(
        &lab,
        "sflow.flow_sample.output_interface sflow_245.header.frame_length sflow_245.header.sampled_header_length sflow.flow_sample.sample_pool sflow_245.agent",
    );
    assert_eq!(decoded[0][..3], ["0x80000002", "0x40000100", "0x00000002"]);
    assert_eq!(
        [
            &decoded[1][0],
            &decoded[2][0],
            &decoded[3][101],
            &decoded[4][0]
        ],
        ["1004", "128", "102", "192.0.2.1"]
    );
}

#[test]
fn a_collector_that_cannot_be_reached_is_warned_of_and_stops_no_frame() {
    let lab = lab!();
    let [a, b] = lab.hosts([Driver::Packet; 2]);
    let mut switch = lab.start("--set sflow.collector=192.0.2.9 --set sflow.sampling=1");
    assert_carries(&a.wire(), &[&b.wire()], &numbered(a.mac, b.mac, 100));
    switch.process.await_log("check sflow.collector");
    wait_until("the losses to be counted", || {
        number(&switch.ask("show stats"), "/sflow/lost") == 100
    });
}
