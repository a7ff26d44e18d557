//! What `fuzz/` runs on BPDUs and LACPDUs: their parsers, and the state machines behind them.
//!
//! An input is a list of records: a byte of port and pause, a byte of length, and a frame. An empty frame
//! takes the port's link down, or brings it back.

use super::bond::Bond;
use super::link::Link;
use super::stp::{Role, SpanningTree};
use crate::bridge::{BondSettings, MemberOf, PortSettings, PortState, Settings};
use crate::frame::bpdu::Bpdu;
use crate::frame::lacp::BondPdu;
use crate::frame::{Mac, Nanos, PortId};

const PORTS: usize = 4;
const OWN: Mac = Mac::from_bits(0x0200_0000_0002);
const NEIGHBOUR: Mac = Mac::from_bits(0x0200_0000_0001);
const BOND: PortId = PortId(PORTS as u16);

/// Each record's time, port and frame, and all the ports' links after it.
fn records(
    mut input: &[u8],
) -> impl Iterator<Item = (Nanos, PortId, &[u8], [Option<Link>; PORTS])> {
    let (mut now, mut links) = (0, [Some(Link::default()); PORTS]);
    std::iter::from_fn(move || {
        let ([head, len], rest) = input.split_first_chunk()?;
        let (frame, port);
        (frame, input) = rest.split_at(rest.len().min((*len).into()));
        (port, now) = (
            usize::from(*head) % PORTS,
            now + Nanos::from(head >> 2).pow(2) * 10_000_000,
        );
        if frame.is_empty() {
            links[port] = links[port].xor(Some(Link::default()));
        }
        Some((now, PortId(port as u16), frame, links))
    })
}

fn record(port: PortId, frame: &[u8]) -> Vec<u8> {
    [&[4 | port.0 as u8, frame.len() as u8], frame].concat()
}

fn tree(address: Mac) -> SpanningTree {
    let mut settings = Settings {
        ports: vec![PortSettings::default(); PORTS],
        ..Settings::default()
    };
    settings.stp.enabled = true;
    settings.ports[2].stp.root_guard = true;
    settings.ports[3].stp.edge = Some(true);
    let mut tree = SpanningTree::default();
    tree.configure(&settings, address);
    tree
}

/// Returns the records of what the switch has sent.
fn run_tree(address: Mac, input: &[u8]) -> Vec<u8> {
    let (mut tree, mut sent) = (tree(address), Vec::new());
    for (now, port, frame, links) in records(input) {
        (0..)
            .map(PortId)
            .zip(links)
            .for_each(|(port, link)| tree.set_link(port, link, now));
        tree.step(now);
        if let Ok(bpdu) = Bpdu::parse(frame) {
            assert_eq!(Bpdu::parse(&bpdu.encode(address)), Ok(bpdu), "{bpdu}");
            tree.on_bpdu(port, &bpdu, now);
        }
        while let Some((port, bpdu)) = tree.poll(now) {
            sent.extend(record(port, &bpdu.encode(address)));
        }
        assert!(tree.deadline() >= now);
        let ports = tree
            .status(&|port| port.0.to_string(), |_| false, now)
            .ports;
        assert!(
            ports.iter().filter(|port| port.role == Role::Root).count() <= 1
                && ports[2].role != Role::Root
        );
        for port in ports {
            assert!(
                matches!(port.role, Role::Root | Role::Designated)
                    || port.state == PortState::Discarding
            );
        }
    }
    sent
}

/// Returns the records of what the switch has sent.
fn run_bond(address: Mac, input: &[u8]) -> Vec<u8> {
    let member = |position| PortSettings {
        member_of: Some(MemberOf {
            bond: BOND,
            position,
        }),
        ..PortSettings::default()
    };
    let settings = Settings {
        ports: (0..PORTS).map(member).collect(),
        ..Settings::default()
    };
    let (mut bond, mut sent) = (Bond::new(BOND, address), Vec::new());
    bond.configure(
        BondSettings {
            min_members: 2,
            ..BondSettings::default()
        },
        &settings,
        address,
    );
    for (now, port, frame, links) in records(input) {
        bond.step(&links, now, &mut |_| {});
        if let Ok(Some(pdu)) = BondPdu::parse(frame) {
            assert_eq!(BondPdu::parse(&pdu.encode(address)), Ok(Some(pdu)), "{pdu}");
            bond.on_pdu(port, &pdu, now);
            bond.step(&links, now, &mut |_| {});
        }
        while let Some((port, pdu)) = bond.poll(now) {
            sent.extend(record(port, &pdu.encode(address)));
        }
        assert!(bond.deadline() > now);
        let members = bond.status(&|port| port.0.to_string()).members;
        let in_use = members.iter().filter(|member| member.distributing);
        let partners: Vec<_> = in_use
            .map(|member| member.partner.as_ref().map(|end| (&end.system, end.key)))
            .collect();
        assert!(
            partners.len() != 1
                && partners
                    .iter()
                    .all(|partner| partner.is_some() && *partner == partners[0])
        );
    }
    sent
}

/// What a neighbour sends at each turn of a conversation with the switch.
fn conversation(run: fn(Mac, &[u8]) -> Vec<u8>) -> Vec<Vec<u8>> {
    let first = run(NEIGHBOUR, &record(PortId(0), &[0]));
    let answer = |last: &Vec<u8>| Some(run(NEIGHBOUR, &run(OWN, last)));
    std::iter::successors(Some(first), answer).take(4).collect()
}

/// Runs a spanning tree on an input.
pub fn bpdus(input: &[u8]) {
    run_tree(OWN, input);
}

/// Inputs for [`bpdus`].
pub fn bpdu_seeds() -> Vec<Vec<u8>> {
    conversation(run_tree)
}

/// Runs a bond on an input.
pub fn lacpdus(input: &[u8]) {
    run_bond(OWN, input);
}

/// Inputs for [`lacpdus`].
pub fn lacpdu_seeds() -> Vec<Vec<u8>> {
    conversation(run_bond)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_conversations_break_no_rule() {
        let mut random = fastrand::Rng::with_seed(1);
        for (run, seeds) in [
            (bpdus as fn(&[u8]), bpdu_seeds()),
            (lacpdus, lacpdu_seeds()),
        ] {
            assert!(seeds.iter().all(|seed| records(seed).count() >= PORTS));
            for _ in 0..2000 {
                let mut input = seeds[random.usize(..seeds.len())].repeat(3);
                for _ in 0..random.usize(..30) {
                    let at = random.usize(..input.len());
                    input[at] = random.u8(..);
                }
                run(&input);
            }
        }
    }
}
