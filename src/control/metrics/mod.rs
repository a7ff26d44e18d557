//! The read-only HTTP listener for Prometheus.

mod text;

use std::io::{self, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::listener::{BadRequest, Service, read_request};
use super::{Result, Switch, refused};

const PLAIN: &str = "text/plain; charset=utf-8";

pub(crate) struct MetricsListener(TcpListener);

impl MetricsListener {
    /// A bare port is on loopback, and `:PORT` on every IPv4 address.
    pub(crate) fn bind(address: &str) -> Result<MetricsListener> {
        let whole = match address.strip_prefix(':') {
            Some(port) => format!("0.0.0.0:{port}"),
            None if !address.contains(':') => format!("127.0.0.1:{address}"),
            None => address.to_owned(),
        };
        TcpListener::bind(&whole).map(MetricsListener).map_err(|error| {
            refused(format!("cannot serve metrics on {address}: {error}; give --metrics a free address of this machine, such as 127.0.0.1:9464"))
        })
    }

    pub(crate) fn url(&self) -> io::Result<String> {
        Ok(format!("http://{}/metrics", self.0.local_addr()?))
    }

    pub(crate) fn serve(self, switch: Arc<Switch>) -> io::Result<Service> {
        let serve = move |client: OwnedFd| answer(&switch, client.into());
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
            body: format!("{status}. Guira answers GET /metrics.\n").into(),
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

/// The method and the path, once the whole head has come.
fn parse(bytes: &[u8]) -> std::result::Result<Option<(&str, &str)>, httparse::Error> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let whole = request.parse(bytes)?.is_complete();
    Ok(request
        .method
        .zip(request.path.and_then(|target| target.split('?').next()))
        .filter(|_| whole))
}

fn answer(switch: &Switch, client: TcpStream) -> io::Result<()> {
    let request = read_request(&client, |bytes| parse(bytes) != Ok(None));
    let parsed = request.as_deref().map(|bytes| parse(bytes).ok().flatten());
    let response = match parsed {
        Err(BadRequest::TooSlow) => Response::plain("408 Request Timeout"),
        Err(BadRequest::TooLong) => Response::plain("431 Request Header Fields Too Large"),
        Ok(None) => Response::plain("400 Bad Request"),
        Ok(Some(("GET" | "HEAD", "/metrics"))) => {
            let ports = switch.statuses(&mut switch.state());
            let body = text::render(&switch.summary(), &ports).into();
            Response {
                status: "200 OK",
                content_type: "text/plain; version=0.0.4; charset=utf-8",
                body,
            }
        }
        Ok(Some(("GET" | "HEAD", _))) => Response::plain("404 Not Found"),
        Ok(Some(_)) => Response::plain("405 Method Not Allowed"),
    };
    response.send(client, !matches!(parsed, Ok(Some(("HEAD", _)))))
}
