//! The sources of a table: a state folder, a control socket, a sketch file or a metrics address.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use super::http::{Address, read_up_to};
use crate::cli::output::{Failure, Result};
use crate::history::saved_keys;
use crate::mgmt::client::Client;
use crate::mgmt::protocol::{Binary, Request};
use crate::sketch::keys;
use crate::sketch::{LONGEST_MESSAGE, Parameters, Sketch, SketchError};

/// `--exact` holds all keys in memory, so it takes at most this many.
const MOST_KEYS: usize = 1 << 26;

pub(super) struct Source {
    name: String,
    kind: Kind,
}

enum Kind {
    Saved(Vec<u64>),
    Sketch(Sketch),
    Control(Client),
    Http(Address),
}

impl Source {
    pub(super) fn switch(client: Client) -> Source {
        Source {
            name: "the switch's answer".to_owned(),
            kind: Kind::Control(client),
        }
    }

    pub(super) fn find(path: &Path) -> Result<Source> {
        let name = path.display().to_string();
        let fail = |problem: &dyn std::fmt::Display| Failure::new(format!("{name}: {problem}"));
        let sketch = |bytes: io::Result<Vec<u8>>| {
            Sketch::decode(&bytes.map_err(|error| fail(&error))?)
                .map(Kind::Sketch)
                .map_err(|error| fail(&error))
        };
        let kind = match path.metadata() {
            _ if name == "-" => sketch(read_up_to(io::stdin(), LONGEST_MESSAGE))?,
            Ok(found) if found.is_dir() => Kind::Saved(saved_keys(path)?),
            Ok(found) if found.file_type().is_socket() => Kind::Control(Client::new(Some(path))),
            Ok(_) => sketch(File::open(path).and_then(|file| read_up_to(file, LONGEST_MESSAGE)))?,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(fail(&format!("{error}; try sudo"))),
            Err(_) => Kind::Http(Address::parse(&name).ok_or_else(|| fail(&"there is no such folder, socket or file; a switch's address is like http://192.0.2.1:9464"))?),
        };
        Ok(Source { name, kind })
    }

    /// The parameters of a sketch file. Other sources can make a sketch with any.
    pub(super) fn parameters(&self) -> Option<Parameters> {
        if let Kind::Sketch(sketch) = &self.kind {
            Some(sketch.parameters())
        } else {
            None
        }
    }

    fn fail(&self, problem: impl std::fmt::Display) -> Failure {
        Failure::new(format!("{}: {problem}", self.name))
    }

    fn ask(&self, client: &Client, request: &Request, most: usize) -> Result<Vec<u8>> {
        let (Binary { bytes }, rest) = client.open(request)?;
        read_up_to(rest.take(bytes), most).map_err(|error| self.fail(error))
    }

    pub(super) fn sketch(&self, parameters: Parameters) -> Result<Sketch> {
        let Parameters {
            method,
            cells,
            seed,
        } = parameters;
        let sketch = match &self.kind {
            Kind::Saved(keys) => Sketch::of(parameters, keys.iter().copied()),
            Kind::Sketch(sketch) => Ok(sketch.clone()),
            Kind::Control(client) => {
                Sketch::decode(&self.ask(client, &Request::Sketch(parameters), LONGEST_MESSAGE)?)
            }
            Kind::Http(address) => {
                let target = format!("sketch?method={method}&cells={cells}&seed={seed}");
                Sketch::decode(
                    &address
                        .get(&target, "sketch", LONGEST_MESSAGE)
                        .map_err(|problem| self.fail(problem))?,
                )
            }
        };
        match sketch {
            Ok(sketch) if sketch.parameters() != parameters => {
                Err(self.fail(SketchError::Mismatched(sketch.parameters(), parameters)))
            }
            sketch => sketch.map_err(|error| self.fail(error)),
        }
    }

    pub(super) fn keys(&self) -> Result<Vec<u64>> {
        let most = keys::message_len(MOST_KEYS);
        let message =
            match &self.kind {
                Kind::Saved(keys) => return Ok(keys.clone()),
                Kind::Sketch(_) => return Err(self.fail(
                    "a sketch holds no addresses; for --exact, give the switch or its state folder",
                )),
                Kind::Control(client) => self.ask(client, &Request::Keys {}, most)?,
                Kind::Http(address) => address
                    .get("keys", "addresses", most)
                    .map_err(|problem| self.fail(problem))?,
            };
        keys::decode(&message).ok_or_else(|| self.fail(format!("the answer is not a whole list of at most {MOST_KEYS} addresses; try again, or leave out --exact")))
    }
}
