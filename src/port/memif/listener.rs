//! A listening socket, which the ports with different ids share.
//!
//! Its thread greets each client, checks the id and the secret, and hands the connection to that port.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use rustix::net::SocketType;

use super::message::{self, ETHERNET, Message, Secret, VERSION, padded};
use super::server;
use super::settings::MemifSettings;
use crate::port::device::OpenError;
use crate::port::peer::{Address, End, Endpoint, Listener};
use crate::sync::lock;
use crate::sys::{Poller, ServiceControl, ServiceThread, Waker};

/// The clients that may be silent at once. Another takes the place of the oldest.
const MOST_GREETED: usize = 64;
/// The pause after a client that could not be accepted.
const PAUSE: Duration = Duration::from_millis(10);

/// What the socket's thread has for one port.
struct Inbox {
    secret: Secret,
    /// A client that has been admitted, or why one was not.
    callers: Mutex<VecDeque<io::Result<OwnedFd>>>,
    waker: Waker,
}

impl Inbox {
    fn deliver(&self, caller: io::Result<OwnedFd>) {
        let mut callers = lock(&self.callers);
        // Refusals must not keep an admitted client waiting.
        callers.retain(Result::is_ok);
        if callers.len() < MOST_GREETED {
            callers.push_back(caller);
        }
        self.waker.wake();
    }
}

/// By id.
type Inboxes = Arc<Mutex<HashMap<u32, Arc<Inbox>>>>;

struct Socket {
    group: Option<String>,
    inboxes: Inboxes,
    thread: ServiceThread,
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.thread.stop_or_detach();
    }
}

/// The listening sockets of one switch.
pub(in crate::port) struct Listeners {
    worker_cores: Vec<usize>,
    sockets: Mutex<HashMap<Address, Weak<Socket>>>,
}

impl Listeners {
    pub(in crate::port) fn new(worker_cores: &[usize]) -> Arc<Listeners> {
        Arc::new(Listeners {
            worker_cores: worker_cores.to_vec(),
            sockets: Mutex::default(),
        })
    }

    pub(super) fn register(
        &self,
        settings: &MemifSettings,
    ) -> Result<Box<dyn Endpoint>, OpenError> {
        let (address, mut sockets) = (&settings.socket.address, lock(&self.sockets));
        let failed = |error| OpenError::new(format!("{address}: cannot listen: {error}"));
        sockets.retain(|_, socket| socket.strong_count() > 0);
        let socket = match sockets.get(address).and_then(Weak::upgrade) {
            Some(socket) if socket.group == settings.socket.group => socket,
            Some(_) => {
                return Err(OpenError::new(format!(
                    "{address}: the ports on one socket must have the same `group`"
                )));
            }
            None => {
                let greeter = Greeter::new(Listener::new(&settings.socket, SocketType::SEQPACKET)?)
                    .map_err(failed)?;
                let inboxes = greeter.inboxes.clone();
                let thread = ServiceThread::spawn("memif-socket", &self.worker_cores, |control| {
                    greeter.run(control)
                });
                Arc::new(Socket {
                    group: settings.socket.group.clone(),
                    inboxes,
                    thread: thread.map_err(failed)?,
                })
            }
        };
        sockets.insert(address.clone(), Arc::downgrade(&socket));
        let inbox = Arc::new(Inbox {
            secret: padded(settings.secret.as_bytes()),
            callers: Mutex::default(),
            waker: Waker::new().map_err(failed)?,
        });
        lock(&socket.inboxes).insert(settings.id, inbox.clone());
        Ok(Box::new(Registration {
            socket,
            id: settings.id,
            inbox,
        }))
    }
}

/// One port's part in a socket.
struct Registration {
    socket: Arc<Socket>,
    id: u32,
    inbox: Arc<Inbox>,
}

impl Endpoint for Registration {
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.inbox.waker.as_fd())
    }

    fn connect(&mut self) -> io::Result<Option<OwnedFd>> {
        let mut callers = lock(&self.inbox.callers);
        if callers.len() <= 1 {
            self.inbox.waker.reset();
        }
        callers.pop_front().transpose()
    }

    fn turn_away(&self, connection: OwnedFd) {
        message::disconnect(connection.as_fd(), "this id has a peer already");
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        lock(&self.socket.inboxes).remove(&self.id);
    }
}

struct Greeter {
    listener: Listener,
    poller: Poller,
    /// The clients that have yet to say who they are.
    greeted: VecDeque<OwnedFd>,
    inboxes: Inboxes,
}

impl Greeter {
    fn new(listener: Listener) -> io::Result<Greeter> {
        let poller = Poller::new()?;
        listener
            .descriptor()
            .map_or(Ok(()), |socket| poller.add(socket, 0))?;
        Ok(Greeter {
            listener,
            poller,
            greeted: VecDeque::new(),
            inboxes: Inboxes::default(),
        })
    }

    fn run(mut self, control: &ServiceControl) {
        while control.sleep(Some(self.poller.as_fd()), Duration::MAX) {
            match self.listener.connect() {
                Ok(Some(client)) => self.greet(client),
                Ok(None) => {}
                Err(error) => {
                    self.report(&error.to_string());
                    control.sleep(None, PAUSE);
                }
            }
            for client in std::mem::take(&mut self.greeted) {
                let Some(received) = message::try_receive(client.as_fd()).transpose() else {
                    self.greeted.push_back(client);
                    continue;
                };
                self.poller.remove(client.as_fd());
                match received.and_then(|(message, _)| self.admit(message)) {
                    Ok(inbox) => inbox.deliver(Ok(client)),
                    Err(End::Fault(reason)) => {
                        message::disconnect(client.as_fd(), &reason);
                        self.report(&format!("a client was turned away, because {reason}"));
                    }
                    Err(End::Closed | End::Stopping) => {}
                }
            }
        }
    }

    fn greet(&mut self, client: OwnedFd) {
        if server::HELLO.send(client.as_fd(), None).is_ok()
            && self.poller.add(client.as_fd(), 0).is_ok()
        {
            self.greeted.push_back(client);
        }
        if self.greeted.len() > MOST_GREETED {
            self.greeted.pop_front();
        }
    }

    fn admit(&self, message: Message) -> Result<Arc<Inbox>, End> {
        let Message::Init {
            version,
            id,
            mode,
            secret,
        } = message
        else {
            return Err(message.unexpected());
        };
        let inbox = lock(&self.inboxes)
            .get(&id)
            .cloned()
            .ok_or_else(|| End::fault(format!("no port has its id {id}")))?;
        // The time taken does not tell how much of a guess was right.
        let differences = inbox
            .secret
            .iter()
            .zip(secret)
            .fold(0, |differences, (own, given)| differences | own ^ given);
        match (version, mode) {
            (VERSION, ETHERNET) if differences == 0 || inbox.secret[0] == 0 => Ok(inbox),
            (VERSION, ETHERNET) => Err(End::fault(format!("its secret for id {id} is wrong"))),
            (VERSION, _) => Err(End::fault("it is not in Ethernet mode")),
            _ => Err(End::fault("it does not speak memif 2.0")),
        }
    }

    /// The port with the lowest id logs for the socket.
    fn report(&self, text: &str) {
        if let Some((_, inbox)) = lock(&self.inboxes).iter().min_by_key(|(id, _)| **id) {
            inbox.deliver(Err(io::Error::other(text)));
        }
    }
}
