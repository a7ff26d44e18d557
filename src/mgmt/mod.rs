//! Managing a running switch from outside: the control socket, its client, and the metrics.
//!
//! All of it runs on threads of its own, and reaches the switch only through its handle.

mod capture;
pub(crate) mod client;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod listener;
mod metrics;
pub(crate) mod protocol;
mod reload;
mod server;
mod socket;

pub(crate) use metrics::{MetricsListener, Share};
pub(crate) use reload::Reloader;
pub(crate) use socket::{ControlSocket, default_path};
