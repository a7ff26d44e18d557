//! Fetching from another switch's metrics listener, in bounded time and memory.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

const SILENCE: Duration = Duration::from_secs(10);
const IN_ALL: Duration = Duration::from_secs(120);
const LONGEST_HEAD: usize = 16 << 10;

pub(super) struct Address {
    host: String,
    /// The path that a proxy puts before the routes, between slashes.
    prefix: String,
}

/// A stream whose reads all end by one deadline.
struct DeadlineStream(TcpStream, Instant);

impl Read for DeadlineStream {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        if self.1.elapsed() > IN_ALL {
            Err(io::ErrorKind::TimedOut.into())
        } else {
            self.0.read(bytes)
        }
    }
}

impl Address {
    /// Parses `HOST:PORT` or a URL, which may end in a route.
    pub(super) fn parse(text: &str) -> Option<Address> {
        let bare = text.strip_prefix("http://");
        let (host, path) = bare
            .unwrap_or(text)
            .split_once('/')
            .unwrap_or((bare.unwrap_or(text), ""));
        let host = match host.rsplit_once(':').map(|(_, port)| port.parse::<u16>()) {
            Some(Ok(_)) => host.to_owned(),
            _ => bare.map(|_| format!("{host}:80"))?,
        };
        let mut parts: Vec<&str> = path.split('/').filter(|part| !part.is_empty()).collect();
        parts.pop_if(|last| ["metrics", "sketch"].contains(last));
        let prefix = parts.iter().map(|part| format!("{part}/")).collect();
        text.bytes()
            .all(|byte| byte.is_ascii_graphic())
            .then_some(Address { host, prefix })
    }

    fn exchange(&self, target: &str, most: usize) -> io::Result<Vec<u8>> {
        let mut stream = Err(io::ErrorKind::NotFound.into());
        for address in self.host.to_socket_addrs()? {
            stream = stream.or_else(|_: io::Error| TcpStream::connect_timeout(&address, SILENCE));
        }
        let mut stream = stream?;
        stream.set_read_timeout(Some(SILENCE))?;
        // An HTTP/1.0 request is never answered in chunks.
        stream.write_all(
            format!(
                "GET /{}{target} HTTP/1.0\r\nHost: {}\r\n\r\n",
                self.prefix, self.host
            )
            .as_bytes(),
        )?;
        read_up_to(DeadlineStream(stream, Instant::now()), LONGEST_HEAD + most)
    }

    /// Returns the body, cut off somewhere past `most` bytes. The switch must have been told to `share` it.
    pub(super) fn get(&self, target: &str, share: &str, most: usize) -> Result<Vec<u8>, String> {
        let mut answer = self
            .exchange(target, most)
            .map_err(|error| match error.kind() {
                io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => {
                    "the answer did not come in time; check the switch and the way to it".to_owned()
                }
                _ => format!("{error}; check that the switch runs with --metrics on this address"),
            })?;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut headers);
        match (response.parse(&answer), response.code) {
            (Ok(httparse::Status::Complete(head)), Some(200)) => Ok(answer.split_off(head)),
            (_, Some(403)) => Err(format!(
                "the switch does not allow this; start it with --share {share}"
            )),
            (_, Some(status)) => Err(format!(
                "the answer has status {status}; give the address of a switch's --metrics"
            )),
            _ => Err("the answer is not HTTP; give the address of a switch's --metrics".to_owned()),
        }
    }
}

/// Reads up to `most` bytes and one more, so that the caller can tell an excess.
pub(super) fn read_up_to(from: impl Read, most: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    from.take(most as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
