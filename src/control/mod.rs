//! A live switch, and the services that operate it.
//!
//! They run on threads of their own, and reach the workers only through errands and bounded rings.

mod capture;
pub(crate) mod client;
mod fabric;
mod links;
mod listener;
mod metrics;
mod mirrors;
mod ports;
pub(crate) mod protocol;
mod reload;
mod server;
mod socket;
mod switch;
mod table;

pub(crate) use metrics::{MetricsListener, Share};
pub(crate) use reload::Loader;
pub(crate) use socket::{ControlSocket, default_path};
pub(crate) use switch::{Options, Running, Switch};

/// Why a request was refused, with its remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct ControlError(String);

type Result<T = ()> = std::result::Result<T, ControlError>;

fn refused(reason: impl std::fmt::Display) -> ControlError {
    ControlError(reason.to_string())
}
