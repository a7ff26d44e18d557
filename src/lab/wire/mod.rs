//! An RFC 2544 and RFC 2889 tester for any switch that lies between some of this machine's
//! interfaces.

mod plan;
mod rfc2544;
mod rfc2889;
mod stations;
mod tester;

use std::sync::atomic::AtomicBool;

use serde::Serialize;

pub(crate) use self::plan::{Limit, Plan, Test};
pub(crate) use self::rfc2544::SizeResult;
pub(crate) use self::rfc2889::{Capacity, LearningRate};
use self::stations::{introduce, introduce_hosts};
use self::tester::Tester;
use super::LabError;

#[derive(Serialize)]
pub(crate) struct Measured {
    pub(crate) ports: usize,
    pub(crate) hosts: u64,
    pub(crate) line_gbps: f64,
    pub(crate) trial_seconds: f64,
    pub(crate) sizes: Vec<SizeResult>,
    pub(crate) learning_rate: Option<LearningRate>,
    pub(crate) capacity: Option<Capacity>,
}

/// Runs the planned tests, calling `progress` with a line for each trial.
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
    let mut sizes = Vec::new();
    let by_size = [Test::Overload, Test::Throughput, Test::Latency, Test::Loss];
    if by_size.into_iter().any(|test| plan.wants(test)) {
        for size in &plan.sizes {
            introduce(&mut tester, plan)?;
            introduce_hosts(&mut tester, plan)?;
            sizes.push(rfc2544::measure(&mut tester, plan, *size, progress)?);
        }
    }
    let mut address_tests = rfc2889::AddressTests {
        tester: &mut tester,
        plan,
        progress,
    };
    Ok(Measured {
        learning_rate: plan
            .wants(Test::Learning)
            .then(|| address_tests.learning_rate())
            .transpose()?,
        capacity: plan
            .wants(Test::Capacity)
            .then(|| address_tests.capacity())
            .transpose()?,
        ports: plan.interfaces.len(),
        hosts: plan.hosts,
        line_gbps: plan.gbps,
        trial_seconds: plan.trial.as_secs_f64(),
        sizes,
    })
}
