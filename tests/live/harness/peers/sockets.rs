//! The far ends of `stream` and `dgram` ports.

use std::io::{Read, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::time::Duration;

use super::{Link, is_readable};
use crate::harness::frames::Frame;
use crate::harness::{Lab, PATIENCE};

pub struct StreamPeer(pub UnixStream);

impl StreamPeer {
    pub fn connect(lab: &Lab, path: &str) -> StreamPeer {
        let socket = UnixStream::connect(lab.folder.path(path)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        StreamPeer(socket)
    }
}

impl Link for StreamPeer {
    fn put(&mut self, frame: &[u8]) {
        let prefix = (frame.len() as u32).to_be_bytes();
        self.0.write_all(&[&prefix, frame].concat()).unwrap();
    }

    fn get_within(&mut self, time: Duration) -> Option<Frame> {
        is_readable(&self.0, time).then(|| {
            let mut prefix = [0; 4];
            self.0.read_exact(&mut prefix).unwrap();
            let mut frame = vec![0; u32::from_be_bytes(prefix) as usize];
            self.0.read_exact(&mut frame).unwrap();
            frame
        })
    }
}

pub struct DgramPeer(pub UnixDatagram);

impl DgramPeer {
    pub fn open(lab: &Lab, own: &str, port: &str) -> DgramPeer {
        let socket = UnixDatagram::bind(lab.folder.path(own)).unwrap();
        socket.connect(lab.folder.path(port)).unwrap();
        DgramPeer(socket)
    }
}

impl Link for DgramPeer {
    fn put(&mut self, frame: &[u8]) {
        self.0.send(frame).unwrap();
    }

    fn get_within(&mut self, time: Duration) -> Option<Frame> {
        is_readable(&self.0, time).then(|| {
            let mut frame = vec![0; 70_000];
            let len = self.0.recv(&mut frame).unwrap();
            frame[..len].to_vec()
        })
    }
}
