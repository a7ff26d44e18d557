//! The control socket's file: its path, making it and removing it.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::net::{AddressFamily, SocketFlags, SocketType, listen, socket_with};
use rustix::process::geteuid;

use super::listener::Service;
use super::reload::Reloader;
use super::server::{self, Server};
use crate::switch::{Error, Handle};
use crate::sys::unix::{ClaimError, SocketFile};

pub(super) const SYSTEM_PATH: &str = "/run/guira/control.sock";

pub(crate) fn default_path() -> PathBuf {
    match std::env::var_os("XDG_RUNTIME_DIR").filter(|folder| !folder.is_empty()) {
        _ if geteuid().is_root() => SYSTEM_PATH.into(),
        Some(folder) => Path::new(&folder).join("guira/control.sock"),
        None => format!("/tmp/guira-{}/control.sock", geteuid().as_raw()).into(),
    }
}

/// A listening socket, whose file goes when this is dropped.
pub(crate) struct ControlSocket {
    _file: SocketFile,
    socket: OwnedFd,
}

fn listen_at(path: &Path) -> Result<ControlSocket, ClaimError> {
    let socket = socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )
    .map_err(io::Error::from)?;
    let file = SocketFile::claim(socket.as_fd(), path)?;
    listen(&socket, 128).map_err(io::Error::from)?;
    Ok(ControlSocket {
        _file: file,
        socket,
    })
}

impl ControlSocket {
    /// Replaces a socket that nobody listens on, and nothing else.
    pub(crate) fn claim(path: &Path) -> Result<ControlSocket, Error> {
        let refuse = |cause: &dyn std::fmt::Display| {
            Error::new(format!(
                "{}: {cause}; choose another path with --control",
                path.display()
            ))
        };
        let folder = path.parent().unwrap_or(path);
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
            .map_err(|error| refuse(&format!("cannot make its folder: {error}")))?;
        if path == default_path()
            && !geteuid().is_root()
            && fs::symlink_metadata(folder).is_ok_and(|folder| folder.uid() != geteuid().as_raw())
        {
            return Err(refuse(&"its folder belongs to another user"));
        }
        listen_at(path).map_err(|error| match error {
            ClaimError::NotSocket => refuse(&error),
            ClaimError::InUse => refuse(&"a running switch uses this control socket"),
            ClaimError::Io(error) => refuse(&format!("cannot make the control socket: {error}")),
        })
    }

    pub(crate) fn serve(&self, switch: Handle, reloader: Arc<Reloader>) -> io::Result<Service> {
        let server = Server::new(switch, reloader);
        let serve = move |client: OwnedFd| server.serve(&client.into());
        Service::start("control", self.socket.try_clone()?, serve, |client| {
            server::turn_away(&client.into())
        })
    }
}
