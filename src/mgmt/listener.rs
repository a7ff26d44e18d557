//! Serving a bounded number of clients, each for a bounded time, on a thread of its own.

use std::io::{self, BufWriter, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{RecvFlags, Shutdown, SocketFlags, accept_with, recv, shutdown};
use serde::Serialize;

pub(super) const MOST_CLIENTS: usize = 32;
pub(super) const REQUEST_BYTES: usize = 4096;
pub(super) const REQUEST_TIME: Duration = Duration::from_secs(5);
/// How long a client may leave its answer unread.
const STALL_TIME: Duration = Duration::from_secs(30);

/// Accepts clients until it is dropped.
pub(crate) struct Service {
    socket: Arc<OwnedFd>,
    /// Each client's thread holds a clone of this, so its count tells how many clients there are.
    clients: Arc<()>,
}

impl Service {
    /// `serve` gets each client, unless there are too many; then `turn_away` does, and must not wait.
    pub(super) fn start(
        name: &'static str,
        socket: OwnedFd,
        serve: impl Fn(OwnedFd) -> io::Result<()> + Send + Sync + 'static,
        turn_away: fn(OwnedFd) -> io::Result<()>,
    ) -> io::Result<Service> {
        let service = Service {
            socket: Arc::new(socket),
            clients: Arc::default(),
        };
        let socket = service.socket.clone();
        let clients = Arc::downgrade(&service.clients);
        let serve = Arc::new(serve);
        // An error in serving is a client that went away.
        let accept = move || loop {
            match (
                accept_with(&socket, SocketFlags::CLOEXEC),
                clients.upgrade(),
            ) {
                (Err(Errno::INVAL), _) | (_, None) => return,
                (Err(_), _) => thread::sleep(Duration::from_millis(50)),
                (Ok(client), Some(slot)) if Arc::strong_count(&slot) > MOST_CLIENTS + 1 => {
                    drop(turn_away(client))
                }
                (Ok(client), Some(slot)) => {
                    let serve = serve.clone();
                    let _ = set_socket_timeout(&client, Timeout::Send, Some(STALL_TIME));
                    let _ = thread::Builder::new().spawn(move || drop((serve(client), slot)));
                }
            }
        };
        thread::Builder::new().name(name.to_owned()).spawn(accept)?;
        Ok(service)
    }
}

impl Drop for Service {
    /// Answers that are under way get a moment to finish.
    fn drop(&mut self) {
        let _ = shutdown(&self.socket, Shutdown::Both);
        let deadline = Instant::now() + Duration::from_millis(500);
        while Arc::strong_count(&self.clients) > 1 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(2));
        }
    }
}

fn wait_for(client: impl AsFd, events: PollFlags, time: Duration) -> bool {
    let time = Timespec::try_from(time).unwrap_or_default();
    rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&client, events)], Some(&time))) != Ok(0)
}

/// Waits a moment for the client to hang up. One that has only finished sending has not.
pub(super) fn has_hung_up(client: impl AsFd) -> bool {
    wait_for(client, PollFlags::empty(), Duration::from_millis(2))
}

pub(super) enum BadRequest {
    TooLong,
    TooSlow,
}

/// Reads until `is_whole` holds of what has come, or the client has finished sending.
pub(super) fn read_request(
    client: impl AsFd,
    is_whole: impl Fn(&[u8]) -> bool,
) -> Result<Vec<u8>, BadRequest> {
    let (deadline, mut request, mut len) =
        (Instant::now() + REQUEST_TIME, vec![0; REQUEST_BYTES], 0);
    while !is_whole(&request[..len]) {
        if len == REQUEST_BYTES {
            return Err(BadRequest::TooLong);
        }
        let left = deadline.checked_duration_since(Instant::now());
        if !left.is_some_and(|left| wait_for(&client, PollFlags::IN, left)) {
            return Err(BadRequest::TooSlow);
        }
        match recv(&client, &mut request[len..], RecvFlags::DONTWAIT) {
            Ok((more @ 1.., _)) => len += more,
            Err(Errno::AGAIN | Errno::INTR) => {}
            _ => break,
        }
    }
    request.truncate(len);
    Ok(request)
}

pub(super) fn send_line(to: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(64 << 10, to);
    serde_json::to_writer(&mut out, message)?;
    out.write_all(b"\n")?;
    out.flush()
}
