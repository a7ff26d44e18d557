//! Why an interface cannot be used, and what to do about it.

use std::io;

use crate::port::device::OpenError;

/// A system call that failed, and what it was for.
pub(in crate::port) struct OsError {
    purpose: &'static str,
    error: io::Error,
}

pub(in crate::port) trait Context<T> {
    /// `purpose` completes "cannot …".
    fn context(self, purpose: &'static str) -> Result<T, OsError>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, purpose: &'static str) -> Result<T, OsError> {
        self.map_err(|error| OsError { purpose, error })
    }
}

/// The fix for a lack of privilege. `more` lists further capabilities, each after a comma.
pub(in crate::port) fn grant_capabilities(more: &str) -> String {
    let program = std::env::current_exe().unwrap_or_else(|_| "guira".into());
    format!(
        "run Guira with sudo, or grant it what it needs: sudo setcap cap_net_raw,cap_net_admin{more}+ep {}",
        program.display()
    )
}

impl OsError {
    pub(in crate::port) fn errno(&self) -> i32 {
        self.error.raw_os_error().unwrap_or(0)
    }

    /// The fix for an error that means the same to every driver.
    pub(in crate::port) fn common_fix(&self) -> Option<String> {
        match self.errno() {
            libc::EPERM | libc::EACCES => Some(grant_capabilities("")),
            libc::EMFILE | libc::ENFILE => Some("raise the limit on open files".to_owned()),
            _ => None,
        }
    }

    /// `fix` is the driver's own, if it knows one.
    pub(in crate::port) fn explain(self, interface: &str, fix: Option<String>) -> OpenError {
        let fix = fix
            .or_else(|| self.common_fix())
            .unwrap_or_else(|| format!("check it with: ip link show {interface}"));
        OpenError::new(format!(
            "{interface}: cannot {}: {}; {fix}",
            self.purpose, self.error
        ))
    }
}

pub(in crate::port) fn unknown_interface(name: &str) -> OpenError {
    const LISTED: usize = 12;
    let mut known: Vec<_> = pnet_datalink::interfaces()
        .into_iter()
        .filter(|known| !known.is_loopback())
        .map(|known| known.name)
        .collect();
    known.sort_by_key(|known| strsim::damerau_levenshtein(name, known));
    let choice = match known.len() {
        0 => "this network namespace has none".to_owned(),
        1..=LISTED => format!("use one of {}", known.join(", ")),
        _ => format!("the nearest are {}", known[..LISTED].join(", ")),
    };
    OpenError::new(format!(
        "there is no interface {name}; {choice}. To make a TAP device, write tap:{name}"
    ))
}
