//! What a protocol can ask of the bridge.

use crate::bridge::{Injection, Notice, PortState};
use crate::frame::PortId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Send(Injection),
    SetState(PortId, PortState),
    Notify(Notice),
}
