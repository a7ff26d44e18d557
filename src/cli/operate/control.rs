//! The option that names a running switch.

use std::path::PathBuf;

use crate::mgmt::client::Client;

#[derive(clap::Args)]
pub(in crate::cli) struct Control {
    /// The switch's control socket [default for root: /run/guira/control.sock]
    #[arg(
        long,
        global = true,
        value_name = "PATH",
        env = "GUIRA_CONTROL",
        hide_env_values = true,
        display_order = 800
    )]
    control: Option<PathBuf>,
}

impl Control {
    pub(in crate::cli) fn client(&self) -> Client {
        Client::new(self.control.as_deref())
    }
}
