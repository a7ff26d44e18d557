//! Where a port's connections come from: a socket that it listens on, or one that it connects to.

use std::fmt::Display;
use std::io;
use std::net::TcpStream;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::io::Errno;
use rustix::net::{self, SocketFlags, SocketType, sockopt};

use super::address::{Address, SocketSettings};
use crate::port::device::OpenError;
use crate::sys::unix::{self, ClaimError, SocketFile};

/// Closing the port waits for an attempt to connect, so that is brief.
const TCP_PATIENCE: Duration = Duration::from_secs(1);
const FLAGS: SocketFlags = SocketFlags::CLOEXEC.union(SocketFlags::NONBLOCK);

pub(in crate::port) trait Endpoint: Send {
    /// Readable while a peer waits. Without a descriptor, the endpoint is tried a few times a second.
    fn descriptor(&self) -> Option<BorrowedFd<'_>>;

    /// A connection that does not block, or `None` if no peer is there yet.
    fn connect(&mut self) -> io::Result<Option<OwnedFd>>;

    /// Ends a connection that came while the port had a peer.
    fn turn_away(&self, _connection: OwnedFd) {}
}

pub(in crate::port) fn endpoint(
    settings: &SocketSettings,
    kind: SocketType,
) -> Result<Box<dyn Endpoint>, OpenError> {
    Ok(if settings.client {
        Box::new(Connector(settings.address.clone(), kind))
    } else {
        Box::new(Listener::new(settings, kind)?)
    })
}

/// A socket with an address of its own.
pub(in crate::port) struct Bound {
    /// The file goes first, while the socket still keeps others from taking its path.
    _file: Option<SocketFile>,
    pub(in crate::port) socket: OwnedFd,
    group: Option<u32>,
}

pub(in crate::port) fn bind(
    SocketSettings { address, group, .. }: &SocketSettings,
    kind: SocketType,
) -> Result<Bound, OpenError> {
    let refuse =
        |cause: &dyn Display, fix: &str| OpenError::new(format!("{address}: {cause}; {fix}"));
    let failed = |error: io::Error| {
        let fix = match Errno::from_io_error(&error) {
            Some(Errno::NOENT) => "make its folder first",
            Some(Errno::ADDRINUSE) => "stop the program that has it, or choose another",
            Some(Errno::ADDRNOTAVAIL) => "use one of this machine's addresses",
            _ => "choose another",
        };
        refuse(&format!("cannot make the socket: {error}"), fix)
    };
    let find = |name: &String| {
        unix::group_id(name).ok_or_else(|| {
            refuse(
                &format!("no group is named {name:?}"),
                "`getent group` lists them",
            )
        })
    };
    let group = group.as_ref().map(find).transpose()?;
    let own = address.for_kernel().map_err(failed)?;
    let socket = net::socket_with(own.address_family(), kind, FLAGS, None)
        .map_err(|error| failed(error.into()))?;
    let Address::Path(path) = address else {
        // A restart must not wait for the last run's connections to time out.
        sockopt::set_socket_reuseaddr(&socket, kind == SocketType::STREAM)
            .and_then(|()| net::bind(&socket, &own))
            .map_err(|error| failed(error.into()))?;
        return Ok(Bound {
            _file: None,
            socket,
            group,
        });
    };
    let file = SocketFile::claim(socket.as_fd(), path).map_err(|error| match error {
        ClaimError::Io(error) => failed(error),
        ClaimError::NotSocket => refuse(&error, "move it, or choose another path"),
        ClaimError::InUse => refuse(
            &error,
            "stop that program, or choose another path. If it is the peer, make this port a client",
        ),
    })?;
    if let Some(group) = group {
        file.admit_group(group).map_err(|error| {
            refuse(
                &format!("cannot give it to the group: {error}"),
                "choose a group that this user is in",
            )
        })?;
    }
    Ok(Bound {
        _file: Some(file),
        socket,
        group,
    })
}

/// Sends each frame at once, and notices within a minute that the peer's machine has gone.
fn tune_tcp(socket: &OwnedFd) -> io::Result<()> {
    sockopt::set_tcp_nodelay(socket, true)?;
    sockopt::set_socket_keepalive(socket, true)?;
    sockopt::set_tcp_keepidle(socket, Duration::from_secs(15))?;
    Ok(sockopt::set_tcp_keepintvl(socket, Duration::from_secs(5))?)
}

pub(in crate::port) struct Listener {
    bound: Bound,
    address: Address,
}

impl Listener {
    pub(in crate::port) fn new(
        settings: &SocketSettings,
        kind: SocketType,
    ) -> Result<Listener, OpenError> {
        let (bound, address) = (bind(settings, kind)?, settings.address.clone());
        net::listen(&bound.socket, 64)
            .map_err(|error| OpenError::new(format!("{address}: cannot listen: {error}")))?;
        Ok(Listener { bound, address })
    }
}

impl Endpoint for Listener {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.bound.socket.as_fd())
    }

    fn connect(&mut self) -> io::Result<Option<OwnedFd>> {
        let connection = match net::accept_with(&self.bound.socket, FLAGS) {
            Err(Errno::AGAIN | Errno::CONNABORTED | Errno::INTR) => return Ok(None),
            accepted => accepted?,
        };
        match self.address {
            Address::Abstract(_)
                if !unix::peer_is_admitted(connection.as_fd(), self.bound.group) =>
            {
                return Err(io::Error::other(
                    "another user's program was turned away; `group` admits a group",
                ));
            }
            Address::Inet(_) => tune_tcp(&connection)?,
            _ => {}
        }
        Ok(Some(connection))
    }
}

struct Connector(Address, SocketType);

impl Connector {
    fn try_connect(&self) -> io::Result<OwnedFd> {
        if let Address::Inet(address) = &self.0 {
            let stream = TcpStream::connect_timeout(address, TCP_PATIENCE)?;
            // A socket that tries a free port of its own machine for long enough connects to itself.
            if stream.local_addr()? == *address {
                return Err(io::ErrorKind::ConnectionRefused.into());
            }
            stream.set_nonblocking(true)?;
            let socket = stream.into();
            return tune_tcp(&socket).map(|()| socket);
        }
        let address = self.0.for_kernel()?;
        let socket = net::socket_with(address.address_family(), self.1, FLAGS, None)?;
        net::connect(&socket, &address)?;
        Ok(socket)
    }
}

impl Endpoint for Connector {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    fn connect(&mut self) -> io::Result<Option<OwnedFd>> {
        use io::ErrorKind::{ConnectionRefused, NotFound, WouldBlock};
        match self.try_connect() {
            Err(error) if matches!(error.kind(), NotFound | ConnectionRefused | WouldBlock) => {
                Ok(None)
            }
            connected => connected.map(Some),
        }
    }
}
