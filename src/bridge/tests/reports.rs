//! Large reports and floods of them: a frame makes a few changes, and no other port suffers.

use std::ops::Range;

use super::multicast_frames::{Says, frame, with_checksum};
use super::*;

/// An IGMPv3 report that joins the groups with these numbers.
fn report(time: Nanos, ingress: usize, groups: Range<u32>) -> Sent {
    let head = [[0x22, 0, 0, 0], (groups.len() as u32).to_be_bytes()].concat();
    let records =
        groups.flat_map(|group| [[4, 0, 0, 0], (0xef01_0000 + group).to_be_bytes()].concat());
    let message = with_checksum(head.into_iter().chain(records).collect(), 2, &[]);
    let [high, low] = (20 + message.len() as u16).to_be_bytes();
    let header = vec![
        0x45, 0, high, low, 0, 0, 0, 0, 1, 2, 0, 0, 192, 0, 2, 1, 224, 0, 0, 22,
    ];
    let mut frame = sent(
        time,
        ingress,
        station(ingress as u64),
        Mac::from_bits(0x0100_5e00_0016),
    );
    frame
        .data
        .extend([with_checksum(header, 10, &[]), message].concat());
    frame
}

/// A worker of a live switch, which does not finish what is due before each frame.
fn live() -> Bench {
    let mut bench = three_ports(|_| {});
    bench.forwarder.is_replay = false;
    bench.forwarder.advance(0);
    bench
}

impl Bench {
    fn changes(&self) -> u64 {
        let snooping = &self.forwarder.counters().snooping;
        snooping.joins + snooping.expired
    }

    /// Switches the frame alone, and returns the number of memberships that it changed.
    fn changes_by(&mut self, sent: &Sent) -> u64 {
        let before = self.changes();
        self.switch_batch(&[Frame::new(
            &sent.data,
            sent.time,
            PortId(sent.ingress as u16),
        )]);
        self.changes() - before
    }

    /// Does all that is due, and returns the most changes made between two batches.
    fn most_changes_at_once(&mut self, now: Nanos) -> u64 {
        let (mut most, mut more) = (0, true);
        while more {
            let before = self.changes();
            more = self.forwarder.advance(now);
            most = most.max(self.changes() - before);
        }
        most
    }
}

#[test]
fn a_report_of_any_size_makes_at_most_four_changes_and_all_its_groups_follow() {
    for records in [1, 183, 1100] {
        let mut bench = live();
        assert_eq!(
            bench.changes_by(&report(0, 0, 0..records)),
            u64::from(records.min(4))
        );
        assert!(bench.most_changes_at_once(0) <= 4);
        assert_eq!(bench.memberships().len() as u32, records);
    }
}

#[test]
fn a_host_that_joins_thousands_of_groups_at_once_gets_them_all_and_they_expire_a_few_at_a_time() {
    let mut bench = live();
    for first in (0..8000).step_by(160) {
        assert_eq!(bench.changes_by(&report(0, 0, first..first + 160)), 4);
    }
    assert_eq!(bench.most_changes_at_once(0), 4);
    assert_eq!(
        (
            bench.bridge.mdb.joined(),
            bench.forwarder.counters().snooping.refused
        ),
        (8000, 0)
    );
    assert_eq!(bench.most_changes_at_once(300 * SECOND), 4);
    assert_eq!(bench.bridge.mdb.joined(), 0);
}

#[test]
fn a_port_brings_200_000_records_a_second() {
    let mut bench = three_ports(|_| {});
    for millisecond in 0..500 {
        bench.switch(&[report(millisecond * 1_000_000, 0, 0..1000)]);
    }
    let admitted = 500_000 - bench.forwarder.counters().snooping.refused;
    assert!((119_000..121_000).contains(&admitted), "{admitted}");
}

#[test]
fn floods_that_the_worker_cannot_keep_up_with_leave_room_for_another_port() {
    let mut bench = live();
    for turn in 0..2000 {
        bench.changes_by(&report(turn * 1_000_000, turn as usize % 2, 0..183));
    }
    let refused = bench.forwarder.counters().snooping.refused;
    assert!(refused > 100_000);
    bench.changes_by(&report(2 * SECOND, 2, 0..1100));
    bench.most_changes_at_once(2 * SECOND);
    let memberships = bench.memberships();
    assert_eq!(
        memberships
            .iter()
            .filter(|member| member.port == PortId(2))
            .count(),
        1100
    );
}

#[test]
fn in_a_replay_the_frame_behind_a_large_report_finds_its_last_group() {
    let last = [239, 1, 0, 182].into();
    let frames = [
        frame(0, 2, Says::Query, last),
        report(0, 0, 0..183),
        frame(0, 1, Says::Data, last),
    ];
    assert_eq!(three_ports(|_| {}).switch(&frames)[2], Ok(vec![0, 2]));
}

#[test]
fn the_records_of_a_port_that_has_gone_meanwhile_join_nothing() {
    let mut bench = live();
    bench.changes_by(&report(0, 0, 0..100));
    let mut without = settings(3, 4096);
    without.ports[0] = PortSettings::vacant();
    bench
        .forwarder
        .swap_rules(&mut Arc::new(Rules::new(&without).unwrap()));
    assert_eq!(bench.most_changes_at_once(0), 0);
}
