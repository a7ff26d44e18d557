//! Reading a running switch's configuration again, for `guira reload` and SIGHUP alike.

use std::sync::Mutex;

use tracing::{error, info};

use crate::switch::{Config, Error, Handle, PortChanges};
use crate::sync::lock;

type Loader = Box<dyn Fn() -> Result<Config, Error> + Send>;

pub(crate) struct Reloader {
    switch: Handle,
    /// Held through a reload, so that of two at once the later reading stands.
    loader: Mutex<Loader>,
}

impl Reloader {
    /// `loader` reads the configuration as it was read at the start.
    pub(crate) fn new(switch: Handle, loader: Loader) -> Reloader {
        Reloader {
            switch,
            loader: Mutex::new(loader),
        }
    }

    /// Logs the outcome, as well as returning it.
    pub(crate) fn reload(&self) -> Result<PortChanges, Error> {
        let result = self.try_reload().map_err(|error| {
            Error::new(format!(
                "{error}\nThe switch goes on with the configuration it had."
            ))
        });
        match &result {
            Ok(changes) => info!(label = "reloaded", "{changes}"),
            Err(error) => error!(label = "not reloaded", "{error}"),
        }
        result
    }

    fn try_reload(&self) -> Result<PortChanges, Error> {
        let loader = lock(&self.loader);
        let config = loader()?;
        if config.ports.is_empty() {
            return Err(Error::new(
                "the configuration has no ports; is the file only half written?",
            ));
        }
        self.switch.reload(config)
    }
}
