//! Why an interface cannot be used, and what to do about it.

use std::io;

use super::Driver;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct OpenError(pub(super) String);

/// A system call that failed, and what it was for.
pub(super) struct Refusal {
    pub(super) attempt: &'static str,
    pub(super) error: io::Error,
}

pub(super) trait Attempt<T> {
    fn to(self, attempt: &'static str) -> Result<T, Refusal>;
}

impl<T> Attempt<T> for io::Result<T> {
    fn to(self, attempt: &'static str) -> Result<T, Refusal> {
        self.map_err(|error| Refusal { attempt, error })
    }
}

impl Refusal {
    pub(super) fn explain(self, interface: &str, driver: Driver) -> OpenError {
        let grant = |capabilities: &str| {
            let program = std::env::current_exe().unwrap_or_else(|_| "guira".into());
            format!(
                "run Guira with sudo, or grant it what it needs: sudo setcap cap_net_raw,cap_net_admin{capabilities}+ep {}",
                program.display()
            )
        };
        let fix = match (self.error.raw_os_error().unwrap_or(0), driver) {
            // AF_XDP reports the limit on locked memory as a lack of buffers.
            (libc::EPERM | libc::EACCES | libc::ENOBUFS, Driver::Xdp) => {
                grant(",cap_bpf,cap_ipc_lock")
            }
            (libc::EPERM | libc::EACCES, _) => grant(""),
            (libc::EADDRNOTAVAIL, Driver::Vxlan) => "give `local` an address of this machine, as `ip address` lists them".to_owned(),
            (libc::EADDRINUSE, Driver::Vxlan) => "another switch or a kernel VXLAN device has that UDP port; remove it, or give all endpoints another `port`".to_owned(),
            (libc::EEXIST, Driver::Vxlan) => "another device has this VNI, or a name that starts with guira and ends with it; remove that".to_owned(),
            (libc::EOPNOTSUPP, Driver::Vxlan) => "load the kernel's bridge, veth and vxlan modules".to_owned(),
            (libc::EBUSY | libc::EEXIST, Driver::Xdp) => {
                "another program has XDP on this interface; stop it, or use --driver packet"
                    .to_owned()
            }
            (_, Driver::Xdp) => "use --driver packet, which works on any interface".to_owned(),
            (libc::EBUSY, Driver::Tap) => format!(
                "another program holds this TAP device; give it as {interface}, without tap:"
            ),
            (libc::EINVAL, Driver::Tap) => {
                "an interface that is not a single-queue TAP device has this name; choose another"
                    .to_owned()
            }
            (libc::ENOENT | libc::ENODEV, Driver::Tap) => {
                "this needs /dev/net/tun; try modprobe tun, or pass it to the container".to_owned()
            }
            (libc::EMFILE | libc::ENFILE, _) => "raise the limit on open files".to_owned(),
            (_, Driver::Vxlan) => "check it with: ip address".to_owned(),
            _ => format!("check it with: ip link show {interface}"),
        };
        OpenError(format!(
            "{interface}: cannot {}: {}; {fix}",
            self.attempt, self.error
        ))
    }
}

pub(super) fn unknown_interface(name: &str) -> OpenError {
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
    OpenError(format!(
        "there is no interface {name}; {choice}. To make a TAP device, write tap:{name}"
    ))
}
