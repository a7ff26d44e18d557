//! A kind of port that Guira does not have: one frame a datagram, on a Unix socket. It needs no root.
//!
//! ```sh
//! cargo run --example custom_port
//! ```

use std::error::Error;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::time::Duration;

use guira::switch::device::{
    Batch, Device, DeviceInfo, Frame, FrameSet, Loss, Nanos, OpenError, OpenParams, PortError,
    PortId, Queues, Receive, RxStatus, Transmit,
};
use guira::switch::{Config, PortCounters, Switch};

const LONGEST_FRAME: usize = 2048;
const BATCH: usize = 32;

struct DatagramDevice(Arc<UnixDatagram>);

impl Device for DatagramDevice {
    fn open(&mut self, params: &OpenParams) -> Result<Queues, OpenError> {
        // Workers must never block, and they allocate nothing, so the buffers are made here.
        self.0.set_nonblocking(true).map_err(OpenError::new)?;
        let receiver = Receiver {
            socket: self.0.clone(),
            buffers: vec![[0; LONGEST_FRAME]; BATCH],
            port: params.port,
        };
        let senders =
            (0..params.workers).map(|_| Box::new(Sender(self.0.clone())) as Box<dyn Transmit>);
        Ok(Queues::new(vec![Box::new(receiver)], senders.collect()))
    }

    fn info(&self) -> DeviceInfo {
        DeviceInfo::new("datagram")
    }
}

struct Receiver {
    socket: Arc<UnixDatagram>,
    buffers: Vec<[u8; LONGEST_FRAME]>,
    port: PortId,
}

impl Receive for Receiver {
    fn receive<'a>(&'a mut self, now: Nanos, batch: &mut Batch<'a>) -> Result<RxStatus, PortError> {
        for buffer in &mut self.buffers {
            let Ok(len) = self.socket.recv(buffer) else {
                break;
            };
            batch.push(Frame::new(&buffer[..len], now, self.port));
        }
        Ok(RxStatus::after(batch))
    }

    /// With this, the port costs nothing while it is idle.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}

struct Sender(Arc<UnixDatagram>);

impl Transmit for Sender {
    fn transmit(
        &mut self,
        frames: &[Frame<'_>],
        selection: FrameSet,
        counters: &mut PortCounters,
    ) -> Result<(), PortError> {
        for frame in selection.of(frames) {
            match self.0.send(frame.data()) {
                Ok(_) => counters.count_sent(frame),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    counters.count_lost(Loss::Full, 1)
                }
                Err(_) => counters.count_lost(Loss::LinkDown, 1),
            }
        }
        Ok(())
    }
}

/// A device for the switch, and the socket of the host at its other end.
fn link() -> io::Result<(DatagramDevice, UnixDatagram)> {
    let (near, far) = UnixDatagram::pair()?;
    far.set_read_timeout(Some(Duration::from_secs(10)))?;
    Ok((DatagramDevice(Arc::new(near)), far))
}

fn main() -> Result<(), Box<dyn Error>> {
    let (first, left) = link()?;
    let switch = Switch::builder(Config::default())
        .device("left", first)
        .start()?;
    // Ports can also come and go while the switch runs.
    let (second, right) = link()?;
    switch.add_device("right", second)?;

    let broadcast = [&[0xff; 6][..], &[2, 0, 0, 0, 0, 1], &[0x88, 0xb5], b"hello"].concat();
    left.send(&broadcast)?;
    let mut received = [0; LONGEST_FRAME];
    let len = right.recv(&mut received)?;
    assert_eq!(received[..len], broadcast);

    for port in switch.ports() {
        println!(
            "{}: {}, {}, {} received, {} sent",
            port.name, port.driver, port.state, port.counters.rx, port.counters.tx
        );
    }
    assert_eq!(switch.stop()?.flooded, 1);
    Ok(())
}
