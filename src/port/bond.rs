//! A bond's own device. Its members are ports too, and have the queues.

use super::device::{Device, DeviceInfo, OpenError, OpenParams, Queues};
use super::queues::Detached;

pub(super) struct BondDevice;

impl Device for BondDevice {
    /// The senders get frames only while no member is in use.
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        let senders = (0..params.workers).map(|_| Box::new(Detached) as _);
        Ok(Queues {
            takes_tails: true,
            ..Queues::with_offloads(Vec::new(), senders.collect())
        })
    }

    fn info(&self) -> DeviceInfo {
        DeviceInfo::new("bond")
    }
}
