//! Checks that traffic gets from one host to another.

use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::frames::{BROADCAST, Frame, frame, noise, text};
use super::{Host, Offload, PATIENCE, Wire, wait_until};

/// Frames under way at once: few enough that no queue overflows, however slow the machine.
const WINDOW: usize = 16;

/// Checks that `frames` reach each of `to` byte for byte, once and in order.
#[track_caller]
pub fn assert_carries(from: &Wire, to: &[&Wire], frames: &[Frame]) {
    for window in frames.chunks(WINDOW) {
        for frame in window {
            from.send(frame);
        }
        for wire in to {
            wire.expect(window);
        }
    }
    for wire in to {
        assert_eq!(wire.drain().len(), 0, "more frames came than were sent");
    }
}

/// Sends probes until one arrives, and leaves none under way.
#[track_caller]
pub fn await_path(from: &Host, to: &Host) {
    let (sender, receiver) = (from.wire(), to.wire());
    let probe = frame(from.mac, BROADCAST, 0, 60);
    wait_until("a probe to arrive", || {
        let _ = sender.try_send(&probe, Offload::default());
        receiver.receive_within(Duration::from_millis(5)).is_some()
    });
    let last = frame(from.mac, BROADCAST, 1, 60);
    sender.send(&last);
    while receiver.receive() != last {}
}

/// Sets its flag when dropped, so that a failed assertion ends the other thread too.
pub struct Finish<'a>(pub &'a AtomicBool);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Runs `work` under a numbered stream between two hosts, which must lose nothing.
pub fn streaming<T>(from: &Host, to: &Host, work: impl FnOnce() -> T) -> T {
    let (sender, receiver, finished) = (from.wire(), to.wire(), AtomicBool::new(false));
    // Learned first, so that the stream is not flooded to other hosts.
    assert_carries(&receiver, &[&sender], &[frame(to.mac, from.mac, 0, 60)]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for first in (0..).step_by(WINDOW) {
                let last_round = finished.load(Ordering::Relaxed);
                let window: Vec<_> = (first..first + WINDOW as u32)
                    .map(|serial| frame(from.mac, to.mac, serial, 200))
                    .collect();
                window.iter().for_each(|frame| sender.send(frame));
                for wanted in window {
                    let mut arrivals = std::iter::repeat_with(|| receiver.receive());
                    let got = arrivals.find(|got| got[6..12] == from.mac).unwrap();
                    assert_eq!(got, wanted, "the stream lost a frame");
                }
                if last_round {
                    break;
                }
            }
        });
        let _finish = Finish(&finished);
        work()
    })
}

/// Checks address resolution, ping, UDP and TCP in both IP versions between hosts that are online.
pub fn assert_connected(a: &Host, b: &Host) {
    for address in [Host::ipv4, Host::ipv6] {
        let (near, far) = (address(a), address(b));
        println!("{:?} {near} with {:?} {far}", a.driver, b.driver);
        let neighbour = a.sh(&format!(
            "ping -c 1 -w 15 {far}; ip neighbour show {far} dev eth0"
        ));
        assert!(neighbour.contains(&text(b.mac)), "{neighbour}");

        let sockets = [(a, near), (b, far)]
            .map(|(host, address)| host.within(|| UdpSocket::bind((address, 0)).unwrap()));
        assert_datagrams(&sockets[0], &sockets[1]);
        assert_datagrams(&sockets[1], &sockets[0]);
        assert_transfer(a, b, far);
    }
    // Retransmission would hide a segment that was damaged now and then.
    for host in [a, b] {
        let counters = host.sh("nstat -asz TcpInCsumErrors IpExtInCsumErrors");
        let mut counts = counters
            .lines()
            .filter_map(|line| line.split_whitespace().nth(1));
        assert!(counts.all(|count| count == "0"), "{counters}");
    }
}

fn assert_datagrams(from: &UdpSocket, to: &UdpSocket) {
    from.connect(to.local_addr().unwrap()).unwrap();
    to.set_read_timeout(Some(PATIENCE)).unwrap();
    let expect = |wanted: &[u8]| {
        let mut got = [0; 8192];
        let len = to.recv(&mut got).expect("no datagram came");
        assert!(got[..len] == *wanted, "{len} bytes for {}", wanted.len());
    };
    // The last is sent in fragments.
    for len in [0, 1, 333, 1400, 5000] {
        let datagram = noise(len as u64, len);
        from.send(&datagram).unwrap();
        expect(&datagram);
    }
    set_segment_size(from, 1001);
    let train = noise(0, 20_500);
    from.send(&train).unwrap();
    train.chunks(1001).for_each(expect);
}

#[allow(unsafe_code, reason = "the standard library lacks this option")]
fn set_segment_size(socket: &UdpSocket, size: i32) {
    let (fd, value) = (socket.as_raw_fd(), (&raw const size).cast());
    // SAFETY: the value is four bytes long, and outlives the call.
    let result = unsafe { libc::setsockopt(fd, libc::SOL_UDP, libc::UDP_SEGMENT, value, 4) };
    assert_eq!(result, 0);
}

/// Sends two megabytes each way at once, enough for segments to reach their largest size.
pub fn assert_transfer(client: &Host, server: &Host, address: IpAddr) {
    let listener = server.within(|| TcpListener::bind((address, 0)).unwrap());
    let address = listener.local_addr().unwrap();
    let near = client.within(|| TcpStream::connect_timeout(&address, PATIENCE).unwrap());
    let far = listener.accept().unwrap().0;
    std::thread::scope(|scope| {
        for (seed, mut from, mut to) in [(1, &near, &far), (2, &far, &near)] {
            let data = noise(seed, 2 << 20);
            let wanted = (data.len(), crc32fast::hash(&data));
            from.set_write_timeout(Some(PATIENCE)).unwrap();
            to.set_read_timeout(Some(PATIENCE)).unwrap();
            scope.spawn(move || {
                from.write_all(&data).unwrap();
                from.shutdown(Shutdown::Write).unwrap();
            });
            scope.spawn(move || {
                let mut got = Vec::new();
                to.read_to_end(&mut got).unwrap();
                assert_eq!((got.len(), crc32fast::hash(&got)), wanted);
            });
        }
    });
}
