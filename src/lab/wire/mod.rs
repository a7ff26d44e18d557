//! A tester for any switch that lies between some of this machine's interfaces.

mod rfc2544;
mod rfc2889;
mod tester;

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use serde::Serialize;

pub(crate) use self::rfc2544::SizeResult;
pub(crate) use self::rfc2889::{Capacity, LearningRate};
use self::tester::{Addresses, Flow, Load, Tester};
use super::LabError;
use super::pipeline::WIRE_OVERHEAD;
use crate::frame::Mac;
use crate::port::live::Attachment;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Test {
    /// The rate delivered under the greatest load
    Overload,
    /// RFC 2544: the greatest rate without loss
    Throughput,
    /// RFC 2544: latency at that rate
    Latency,
    /// RFC 2544: loss, from the greatest load down in tenths
    Loss,
    /// RFC 2889: how fast new addresses are learned; needs three interfaces
    Learning,
    /// RFC 2889: how many addresses are kept; needs three interfaces
    Capacity,
}

pub(crate) struct Plan {
    pub(crate) interfaces: Vec<Attachment>,
    pub(crate) tests: Vec<Test>,
    pub(crate) sizes: Vec<usize>,
    /// Of each link.
    pub(crate) gbps: f64,
    pub(crate) trial: Duration,
    /// The share of frames that a trial may lose and still pass.
    pub(crate) tolerance: f64,
    pub(crate) addresses: u64,
    /// Waited before each trial of new addresses, for the switch to forget the last.
    pub(crate) ageing: Duration,
}

impl Plan {
    fn wants(&self, test: Test) -> bool {
        self.tests.contains(&test)
    }

    /// Frames a second on one link.
    fn line_rate(&self, size: usize) -> f64 {
        self.gbps * 1e9 / 8.0 / (size as u64 - 4 + WIRE_OVERHEAD) as f64
    }
}

/// What kept a figure from being higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Limit {
    Switch,
    /// The tester could send no faster; the switch may do better.
    Sender,
    /// The tester could not take in all that the switch delivered.
    Receiver,
    LineRate,
    /// Every address tried was kept.
    Addresses,
    /// The switch's table filled up during the search.
    Capacity,
}

#[derive(Serialize)]
pub(crate) struct Measured {
    pub(crate) ports: usize,
    pub(crate) line_gbps: f64,
    pub(crate) trial_seconds: f64,
    pub(crate) sizes: Vec<SizeResult>,
    pub(crate) learning_rate: Option<LearningRate>,
    pub(crate) capacity: Option<Capacity>,
}

/// The address of the tester's own port.
fn station(port: usize) -> Mac {
    Mac::from_bits(0x0247_5200_0000 + port as u64)
}

/// Has each port speak, so that the switch knows where they are, and checks that frames get through.
fn introduce(tester: &mut Tester<'_>, plan: &Plan) -> Result<(), LabError> {
    let ports = tester.ports();
    for from in 0..ports {
        let addresses = |_| Addresses {
            source: station(from),
            destination: Mac::BROADCAST,
        };
        let flow = [Flow {
            from,
            to: (from + 1) % ports,
            addresses: &addresses,
        }];
        let load = Load {
            size: 64,
            rate: 1000.0,
            frames: 3,
            time_limit: Duration::from_secs(1),
        };
        // A switch may take a moment to open a port whose link has just come up.
        if !(0..20).try_fold(false, |heard, _| {
            Ok::<_, LabError>(heard || tester.run(&flow, &load)?.delivered > 0)
        })? {
            let [from, to] = [from, flow[0].to].map(|port| &plan.interfaces[port].interface);
            return Err(LabError::new(format!(
                "nothing sent on {from} arrives on {to}; check that a switch joins them, in one VLAN, and is forwarding"
            )));
        }
    }
    Ok(())
}

/// `progress` is told of each trial.
pub(crate) fn measure(
    plan: &Plan,
    stop: &AtomicBool,
    progress: &dyn Fn(String),
) -> Result<Measured, LabError> {
    let mut tester = Tester::open(&plan.interfaces, stop)?;
    if let Some(size) = plan
        .sizes
        .iter()
        .find(|size| **size > tester.largest_size())
    {
        return Err(LabError::new(format!(
            "frames of {size} bytes are over an interface's MTU; raise that, or keep --sizes to {}",
            tester.largest_size()
        )));
    }
    let (mut sizes, by_size) = (
        Vec::new(),
        [Test::Overload, Test::Throughput, Test::Latency, Test::Loss],
    );
    for size in plan
        .sizes
        .iter()
        .filter(|_| by_size.into_iter().any(|test| plan.wants(test)))
    {
        introduce(&mut tester, plan)?;
        sizes.push(rfc2544::measure(&mut tester, plan, *size, progress)?);
    }
    let mut addressing = rfc2889::Addressing {
        tester: &mut tester,
        plan,
        progress,
    };
    Ok(Measured {
        learning_rate: plan
            .wants(Test::Learning)
            .then(|| addressing.learning_rate())
            .transpose()?,
        capacity: plan
            .wants(Test::Capacity)
            .then(|| addressing.capacity())
            .transpose()?,
        ports: plan.interfaces.len(),
        line_gbps: plan.gbps,
        trial_seconds: plan.trial.as_secs_f64(),
        sizes,
    })
}
