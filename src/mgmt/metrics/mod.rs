//! The read-only HTTP listener for Prometheus, and for `guira diff`.

mod text;

use std::io::{self, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;

use super::listener::{BadRequest, Service, read_request};
use crate::sketch::Parameters;
use crate::switch::{Error, Handle};

const PLAIN: &str = "text/plain; charset=utf-8";

/// What the listener tells of the table.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Share {
    /// Its sketch, for `guira diff`
    Sketch,
    /// Its addresses too, for `guira diff --exact`
    Addresses,
}

pub(crate) struct MetricsListener(TcpListener);

impl MetricsListener {
    /// A bare port is on loopback, and `:PORT` on every IPv4 address.
    pub(crate) fn bind(address: &str) -> Result<MetricsListener, Error> {
        let whole = match address.strip_prefix(':') {
            Some(port) => format!("0.0.0.0:{port}"),
            None if !address.contains(':') => format!("127.0.0.1:{address}"),
            None => address.to_owned(),
        };
        TcpListener::bind(&whole).map(MetricsListener).map_err(|error| {
            Error::new(format!("cannot serve metrics on {address}: {error}; give --metrics a free address of this machine, such as 127.0.0.1:9464"))
        })
    }

    pub(crate) fn url(&self) -> io::Result<String> {
        Ok(format!("http://{}/metrics", self.0.local_addr()?))
    }

    pub(crate) fn serve(self, switch: Handle, share: Option<Share>) -> io::Result<Service> {
        let serve = move |client: OwnedFd| answer(&switch, share, client.into());
        let turn_away =
            |client: OwnedFd| Response::plain("503 Service Unavailable").send(client.into(), true);
        Service::start("metrics", self.0.into(), serve, turn_away)
    }
}

struct Response {
    status: &'static str,
    content_type: &'static str,
    body: Vec<u8>,
}

impl Response {
    fn plain(status: &'static str) -> Response {
        Response {
            status,
            content_type: PLAIN,
            body: format!("{status}. Guira answers GET /metrics, and what --share allows.\n")
                .into(),
        }
    }

    fn binary(body: Vec<u8>) -> Response {
        Response {
            status: "200 OK",
            content_type: "application/octet-stream",
            body,
        }
    }

    fn send(self, mut client: TcpStream, with_body: bool) -> io::Result<()> {
        let Response {
            status,
            content_type,
            body,
        } = self;
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
             X-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n",
            body.len()
        );
        client.write_all(&[head.as_bytes(), if with_body { &body } else { &[] }].concat())?;
        client.shutdown(Shutdown::Write)
    }
}

/// The method, the path and the query.
type Head<'a> = (&'a str, (&'a str, &'a str));

/// Returns `None` until the request's whole head has come.
fn parse(bytes: &[u8]) -> Result<Option<Head<'_>>, httparse::Error> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let whole = request.parse(bytes)?.is_complete();
    Ok(request
        .method
        .zip(
            request
                .path
                .map(|target| target.split_once('?').unwrap_or((target, ""))),
        )
        .filter(|_| whole))
}

fn parameters(query: &str) -> Option<Parameters> {
    query
        .split_terminator('&')
        .try_fold(Parameters::default(), |mut parameters, pair| {
            match pair.split_once('=')? {
                ("method", name) => {
                    parameters.method = clap::ValueEnum::from_str(name, true).ok()?
                }
                ("cells", number) => parameters.cells = number.parse().ok()?,
                ("seed", number) => parameters.seed = number.parse().ok()?,
                _ => return None,
            }
            Some(parameters)
        })
}

fn answer(switch: &Handle, share: Option<Share>, client: TcpStream) -> io::Result<()> {
    let request = read_request(&client, |bytes| parse(bytes) != Ok(None));
    let parsed = request.as_deref().map(|bytes| parse(bytes).ok().flatten());
    let response = match parsed {
        Err(BadRequest::TooSlow) => Response::plain("408 Request Timeout"),
        Err(BadRequest::TooLong) => Response::plain("431 Request Header Fields Too Large"),
        Ok(None) => Response::plain("400 Bad Request"),
        Ok(Some(("GET" | "HEAD", ("/metrics", _)))) => {
            let ports = switch.ports();
            let body =
                text::render(&switch.summary(), &ports, &switch.tree(), &switch.bonds()).into();
            Response {
                status: "200 OK",
                content_type: "text/plain; version=0.0.4; charset=utf-8",
                body,
            }
        }
        Ok(Some(("GET" | "HEAD", ("/sketch", query)))) if share.is_some() => {
            let message = parameters(query)
                .and_then(|parameters| switch.fdb_sketch().sketch_message(parameters).ok());
            message.map_or_else(|| Response::plain("400 Bad Request"), Response::binary)
        }
        Ok(Some(("GET" | "HEAD", ("/keys", _)))) if share == Some(Share::Addresses) => {
            Response::binary(switch.fdb_sketch().keys_message())
        }
        Ok(Some(("GET" | "HEAD", ("/sketch" | "/keys", _)))) => Response::plain("403 Forbidden"),
        Ok(Some(("GET" | "HEAD", _))) => Response::plain("404 Not Found"),
        Ok(Some(_)) => Response::plain("405 Method Not Allowed"),
    };
    response.send(client, !matches!(parsed, Ok(Some(("HEAD", _)))))
}
