//! Asking a running switch.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::listener::send_line;
use super::protocol::{Reply, Request};
use super::socket::{SYSTEM_PATH, default_path};
use crate::switch::Error;

const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Client {
    path: PathBuf,
}

impl Client {
    /// Without a path, the client connects to the user's own switch, or else to the system's.
    pub(crate) fn new(path: Option<&Path>) -> Client {
        let (own, system) = (default_path(), Path::new(SYSTEM_PATH));
        let fallback = if !own.exists() && system.parent().is_some_and(Path::exists) {
            system
        } else {
            &own
        };
        Client {
            path: path.unwrap_or(fallback).to_owned(),
        }
    }

    pub(crate) fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T, Error> {
        self.open(request).map(|(answer, _)| answer)
    }

    /// Returns the answer, and the connection on which more may follow.
    pub(crate) fn open<T: DeserializeOwned>(
        &self,
        request: &Request,
    ) -> Result<(T, BufReader<UnixStream>), Error> {
        let stream = UnixStream::connect(&self.path).map_err(|error| self.explain(error))?;
        stream
            .set_read_timeout(Some(PATIENCE))
            .map_err(|error| self.explain(error))?;
        // A switch that turns the client away has said why before it closed.
        let _ = send_line(&stream, request);
        let mut stream = BufReader::with_capacity(64 << 10, stream);
        let mut line = Vec::new();
        stream
            .read_until(b'\n', &mut line)
            .map_err(|error| self.explain(error))?;
        match serde_json::from_slice(&line).map_err(|error| self.explain(error.into()))? {
            Reply::Result(answer) => Ok((answer, stream)),
            Reply::Error(message) => Err(Error::new(message)),
        }
    }

    fn explain(&self, error: io::Error) -> Error {
        let problem = match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => "no switch is listening here; start one with `guira run`, or name its socket with --control".to_owned(),
            ErrorKind::PermissionDenied => "only the switch's owner may use its control socket; try sudo".to_owned(),
            ErrorKind::WouldBlock => format!("the switch gave no answer in {PATIENCE:?}; is it suspended?"),
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => "the switch stopped before it had answered".to_owned(),
            ErrorKind::InvalidData => format!("the answer is not this version's: {error}; use the guira that runs the switch"),
            _ => error.to_string(),
        };
        Error::new(format!("{}: {problem}", self.path.display()))
    }
}
