//! Switching.

mod settings;

pub(crate) use settings::{MulticastSettings, PortSettings, Settings, StaticEntry};
