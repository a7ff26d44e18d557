//! The control socket's file: its path, making it and removing it.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Mode, fchmod};
use rustix::net::{
    AddressFamily, SocketAddrUnix, SocketFlags, SocketType, bind, listen, socket_with,
};
use rustix::process::geteuid;

use super::listener::Service;
use super::reload::Reloader;
use super::server::{self, Server};
use crate::switch::{Error, Handle};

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
    path: PathBuf,
    inode: u64,
    socket: OwnedFd,
}

fn listen_at(path: &Path) -> io::Result<OwnedFd> {
    let socket = socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        SocketFlags::CLOEXEC,
        None,
    )?;
    // The file takes the socket's mode, so there is no moment at which others could connect.
    fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    bind(&socket, &SocketAddrUnix::new(path)?)?;
    listen(&socket, 128)?;
    Ok(socket)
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
        if let Ok(existing) = fs::symlink_metadata(path) {
            match UnixStream::connect(path) {
                _ if !existing.file_type().is_socket() => {
                    return Err(refuse(&"this exists and is not a socket"));
                }
                Ok(_) => return Err(refuse(&"a running switch uses this control socket")),
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).map_err(|error| refuse(&error))?
                }
                Err(error) => return Err(refuse(&error)),
            }
        }
        let socket = listen_at(path)
            .map_err(|error| refuse(&format!("cannot make the control socket: {error}")))?;
        let inode = fs::metadata(path).map_err(|error| refuse(&error))?.ino();
        Ok(ControlSocket {
            path: path.to_owned(),
            inode,
            socket,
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

impl Drop for ControlSocket {
    fn drop(&mut self) {
        // Another switch may have taken the path since.
        if fs::metadata(&self.path).is_ok_and(|now| now.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}
