//! Every kind of frame and command that makes a worker do much more than forward one frame.

use std::net::{IpAddr, Ipv4Addr};

use serde::Serialize;

use super::frames::{self, ALLOW, BLOCK, JOIN, LEAVE, RECEIVER, SENDER};
use super::probe::Offers;
use crate::frame::{Mac, Nanos, Offload, PortId, VtepId};
use crate::switch::{Error, FdbFilter, Handle};

/// A report is given this long for each group and source, which is twice what the port's allowance asks.
const RECORD_PERIOD: Nanos = 10_000;
const LEAST_PERIOD: Nanos = 50_000;
/// The most records of an IGMPv3 report of 1,518 bytes, and of an MLDv2 one.
const IGMP_RECORDS: u32 = 183;
const MLD_RECORDS: u32 = 72;
/// The memberships and stations that commands find. A switch has room for 8,192 memberships by default.
pub(super) const GROUPS: u32 = 44 * IGMP_RECORDS;
pub(super) const STATIONS: usize = 200_000;

/// What an input's cost is bounded by.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Bound {
    /// A fixed amount, for a frame of up to 1,518 bytes.
    Fixed,
    /// The frame's length.
    Length,
    /// The number of copies or segments that leave.
    Copies,
    /// One slice of a command's work.
    Slice,
}

pub(super) struct Input {
    pub(super) name: &'static str,
    pub(super) bound: Bound,
    pub(super) ports: usize,
    /// The VXLAN endpoints that floods go to. With any, the switch needs a network namespace of its own.
    pub(super) endpoints: usize,
    /// Whether neighbour suppression is on, and must answer.
    pub(super) is_answered: bool,
    pub(super) offers: Offers,
    pub(super) command: Option<Command>,
}

#[derive(Clone, Copy)]
pub(super) struct Command {
    /// Whether the table must hold [`STATIONS`] before each run.
    pub(super) needs_stations: bool,
    pub(super) run: fn(&Handle) -> Result<(), Error>,
}

/// The input that the others' costs are compared with.
pub(super) const ONE_RECORD: &str = "IGMPv3 report, 1 record";

impl Input {
    fn of_frames(
        name: &'static str,
        bound: Bound,
        frames: Vec<(Vec<u8>, Offload)>,
        period: Nanos,
    ) -> Input {
        Input {
            name,
            bound,
            ports: 3,
            endpoints: 0,
            is_answered: false,
            offers: Offers {
                frames,
                from_new_stations: false,
                period: period.max(LEAST_PERIOD),
            },
            command: None,
        }
    }

    fn of_frame(name: &'static str, bound: Bound, frame: Vec<u8>) -> Input {
        Input::of_frames(name, bound, vec![(frame, Offload::default())], 0)
    }

    /// Reports that join their groups and leave them in turn, so that every record changes the table.
    fn of_reports(
        name: &'static str,
        bound: Bound,
        report: fn(u8, std::ops::Range<u32>, u8) -> Vec<u8>,
        (records, sources): (u32, u8),
    ) -> Input {
        let kinds = if sources == 0 {
            [JOIN, LEAVE]
        } else {
            [ALLOW, BLOCK]
        };
        let frames = kinds.map(|kind| (report(kind, 0..records, sources), Offload::default()));
        Input::of_frames(
            name,
            bound,
            frames.into(),
            Nanos::from(records) * (1 + Nanos::from(sources)) * RECORD_PERIOD,
        )
    }

    /// Requests that each teach an address and get an answer.
    fn of_requests(name: &'static str, address: fn(u32) -> IpAddr) -> Input {
        let frames = frames::requests(address)
            .into_iter()
            .map(|frame| (frame, Offload::default()));
        Input {
            is_answered: true,
            ..Input::of_frames(name, Bound::Fixed, frames.collect(), 0)
        }
    }

    fn of_command(
        name: &'static str,
        needs_stations: bool,
        run: fn(&Handle) -> Result<(), Error>,
    ) -> Input {
        Input {
            command: Some(Command {
                needs_stations,
                run,
            }),
            ..Input::of_frames(name, Bound::Slice, Vec::new(), 0)
        }
    }

    /// The switch's configuration. Leaves on the first port take effect at once.
    pub(super) fn configuration(&self) -> String {
        let mut toml = format!(
            "bridge.neighbour_suppression = {}\n[[static]]\naddress = '{RECEIVER}'\nport = 'p2'\n[[port]]\nname = 'p0'\nfast_leave = true\n",
            self.is_answered
        );
        toml.extend((1..self.ports).map(|port| format!("[[port]]\nname = 'p{port}'\n")));
        if self.endpoints > 0 {
            let remote =
                |number| format!("'{}',", Ipv4Addr::from_bits(0x7f01_0000 + number as u32));
            let remotes: String = (1..=self.endpoints).map(remote).collect();
            toml += &format!(
                "[[port]]\nname = 'vx'\nvxlan = {{ vni = 1, local = '127.0.0.1', offload = false, remotes = [{remotes}] }}\n"
            );
        }
        toml
    }
}

pub(super) fn all() -> Vec<Input> {
    let (unicast, broadcast) = (
        frames::plain(SENDER, RECEIVER),
        frames::plain(SENDER, Mac::BROADCAST),
    );
    let mut new_station = Input::of_frame("A new station", Bound::Fixed, unicast.clone());
    new_station.offers.from_new_stations = true;
    let cut = |name, len, size| {
        Input::of_frames(name, Bound::Copies, vec![frames::unsegmented(len, size)], 0)
    };
    let joins = (0..GROUPS).step_by(IGMP_RECORDS as usize).map(|first| {
        (
            frames::igmp_report(JOIN, first..first + IGMP_RECORDS, 0),
            Offload::default(),
        )
    });
    let listing = Input::of_command("Listing 8,052 memberships", false, |switch| {
        switch.groups();
        Ok(())
    });
    vec![
        Input::of_frame("Known unicast", Bound::Fixed, unicast),
        Input::of_frame(ONE_RECORD, Bound::Fixed, frames::igmp_report(JOIN, 0..1, 0)),
        new_station,
        Input::of_reports(
            "IGMPv3 report, 183 records",
            Bound::Fixed,
            frames::igmp_report,
            (IGMP_RECORDS, 0),
        ),
        Input::of_reports(
            "MLDv2 report, 72 records",
            Bound::Fixed,
            frames::mld_report,
            (MLD_RECORDS, 0),
        ),
        Input::of_reports(
            "IGMPv3 report, 10 records of 32 sources",
            Bound::Fixed,
            frames::igmp_report,
            (10, 32),
        ),
        Input::of_reports(
            "MLDv2 report, 2 records of 32 sources",
            Bound::Fixed,
            frames::mld_report,
            (2, 32),
        ),
        Input::of_requests("ARP request, learned from and answered", frames::ipv4_host),
        Input::of_requests("Neighbour solicitation, the same", frames::ipv6_host),
        Input::of_reports(
            "IGMPv3 report, 1,100 records",
            Bound::Length,
            frames::igmp_report,
            (1100, 0),
        ),
        Input {
            ports: PortId::LIMIT,
            ..Input::of_frame("Broadcast to 1,023 ports", Bound::Copies, broadcast.clone())
        },
        Input {
            endpoints: VtepId::LIMIT,
            ..Input::of_frame(
                "Broadcast to 3,072 VXLAN endpoints",
                Bound::Copies,
                broadcast,
            )
        },
        cut("512 KiB of TCP, cut into 363 segments", 512 << 10, 1448),
        cut("1,514 bytes of TCP, cut into 1,460 segments", 1514, 1),
        Input {
            ports: PortId::LIMIT,
            ..Input::of_command("Statistics of 1,024 ports", false, |switch| {
                switch.summary();
                Ok(())
            })
        },
        Input {
            offers: Offers {
                frames: joins.collect(),
                from_new_stations: false,
                period: Nanos::from(IGMP_RECORDS) * RECORD_PERIOD,
            },
            ..listing
        },
        Input::of_command("Flushing 200,000 stations", true, |switch| {
            switch.flush_entries(FdbFilter::default(), false).map(drop)
        }),
    ]
}
