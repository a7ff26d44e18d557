//! The few instructions of BPF that ports need, loaded with bare bpf(2) calls.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use super::socket::checked;

// These values come from <linux/bpf.h> and <linux/if_link.h>.
const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEM: i32 = 2;
const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;
const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_SOCKET_FILTER: u32 = 1;
const PROG_TYPE_SCHED_CLS: u32 = 3;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const ATTACH_TYPE_TCX_INGRESS: u32 = 46;
const HAS_FRAGS: u32 = 1 << 5;
const GENERIC_MODE: u32 = 1 << 1;
const NATIVE_MODE: u32 = 1 << 2;

/// # Safety
///
/// Any address in `attributes` must be valid for what `command` does with it.
unsafe fn bpf<T>(command: i32, attributes: &T) -> io::Result<i32> {
    // SAFETY: the attributes are as long as stated; the caller answers for what they point to.
    checked(unsafe {
        libc::syscall(
            libc::SYS_bpf,
            command,
            std::ptr::from_ref(attributes),
            size_of::<T>(),
        )
    } as i32)
}

/// # Safety
///
/// Any address in `attributes` must be valid for `command`, which must return a new descriptor.
unsafe fn create<T>(command: i32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: by the caller's promise; nothing else owns a descriptor that has just been made.
    unsafe { bpf(command, attributes).map(|descriptor| OwnedFd::from_raw_fd(descriptor)) }
}

/// One BPF instruction, laid out as `struct bpf_insn`.
#[repr(C)]
struct Instruction(u8, u8, i16, i32);

fn instruction(code: u8, destination: u8, source: u8, offset: i16, value: i32) -> Instruction {
    let registers = if cfg!(target_endian = "little") {
        source << 4 | destination
    } else {
        destination << 4 | source
    };
    Instruction(code, registers, offset, value)
}

fn load(
    kind: u32,
    name: &[u8; 16],
    instructions: &[Instruction],
    flags: u32,
) -> io::Result<OwnedFd> {
    #[repr(C)]
    struct Load {
        kind: u32,
        count: u32,
        instructions: u64,
        licence: u64,
        no_log: [u32; 5],
        flags: u32,
        name: [u8; 16],
    }
    let request = Load {
        kind,
        count: instructions.len() as u32,
        instructions: instructions.as_ptr().expose_provenance() as u64,
        licence: c"MIT".as_ptr().expose_provenance() as u64,
        no_log: [0; 5],
        flags,
        name: *name,
    };
    // SAFETY: the kernel only reads the instructions and the licence, and both outlive the call.
    unsafe { create(PROG_LOAD, &request) }
}

/// Runs a program on an interface until the returned descriptor is closed, as it is however the process ends.
fn attach(program: &OwnedFd, interface: u32, hook: u32, flags: u32) -> io::Result<OwnedFd> {
    // SAFETY: the attributes hold no address.
    unsafe {
        create(
            LINK_CREATE,
            &[program.as_raw_fd() as u32, interface, hook, flags],
        )
    }
}

/// Drops these EtherTypes on an interface, after packet sockets have had them, until the returned descriptor
/// is closed. This needs Linux 6.6.
pub(crate) fn drop_at_ingress(interface: u32, ether_types: &[u16]) -> io::Result<OwnedFd> {
    let mut instructions = vec![
        instruction(0x61, 2, 1, 16, 0), // r2 = context.protocol
        instruction(0xb7, 0, 0, 0, 2),  // r0 = TCX_DROP
    ];
    for (distance, kind) in (1..=ether_types.len() as i16).rev().zip(ether_types) {
        instructions.push(instruction(0x15, 2, 0, distance, kind.to_be().into())); // exit if r2 is this
    }
    instructions.push(instruction(0xb7, 0, 0, 0, -1)); // r0 = TCX_NEXT
    instructions.push(instruction(0x95, 0, 0, 0, 0)); // exit
    let program = load(
        PROG_TYPE_SCHED_CLS,
        b"guira_no_host\0\0\0",
        &instructions,
        0,
    )?;
    attach(&program, interface, ATTACH_TYPE_TCX_INGRESS, 0)
}

/// A program that gives a TAP device's queue by the hash of the sender's socket.
pub(crate) fn steering_by_socket() -> io::Result<OwnedFd> {
    let instructions = [
        instruction(0x61, 0, 1, 68, 0), // r0 = context.hash
        instruction(0x95, 0, 0, 0, 0),  // exit
    ];
    load(
        PROG_TYPE_SOCKET_FILTER,
        b"guira_steer\0\0\0\0\0",
        &instructions,
        0,
    )
}

/// Loads the program that redirects each frame to the socket that `sockets` has for its queue.
fn load_redirect(sockets: &OwnedFd, passes_control: bool, flags: u32) -> io::Result<OwnedFd> {
    // The addresses of spanning tree and of LACP are 01:80:c2:00:00:00 and :02.
    let (prefix, rest) = (
        i32::from_ne_bytes([1, 0x80, 0xc2, 0]),
        u16::from_ne_bytes([0xff, 0xfd]),
    );
    let pass_control = [
        instruction(0x61, 2, 1, 0, 0),           // r2 = context.data
        instruction(0x61, 3, 1, 4, 0),           // r3 = context.data_end
        instruction(0xbf, 4, 2, 0, 0),           // r4 = r2
        instruction(0x07, 4, 0, 0, 6),           // r4 += 6
        instruction(0x2d, 4, 3, 6, 0),           // redirect if r4 > r3
        instruction(0x61, 4, 2, 0, 0),           // r4 = the destination's first four bytes
        instruction(0x55, 4, 0, 4, prefix),      // redirect if they differ
        instruction(0x69, 4, 2, 4, 0),           // r4 = its last two
        instruction(0x45, 4, 0, 2, rest.into()), // redirect if any of these bits is set
        instruction(0xb7, 0, 0, 0, 2),           // r0 = XDP_PASS
        instruction(0x95, 0, 0, 0, 0),           // exit
    ];
    let redirect = [
        instruction(0x61, 2, 1, 16, 0), // r2 = context.rx_queue_index
        instruction(0x18, 1, 1, 0, sockets.as_raw_fd()), // r1 = the map, in two instructions
        instruction(0, 0, 0, 0, 0),
        instruction(0xb7, 3, 0, 0, 2), // r3 = XDP_PASS, for a queue with no socket
        instruction(0x85, 0, 0, 0, 51), // call bpf_redirect_map
        instruction(0x95, 0, 0, 0, 0), // exit
    ];
    let instructions: Vec<_> = pass_control
        .into_iter()
        .filter(|_| passes_control)
        .chain(redirect)
        .collect();
    load(PROG_TYPE_XDP, b"guira_redirect\0\0", &instructions, flags)
}

/// The XDP program and its map of sockets.
pub(crate) struct Redirect {
    sockets: OwnedFd,
    program: OwnedFd,
}

impl Redirect {
    /// With `passes_control`, BPDUs and LACPDUs are left to packet sockets, where the kernel allows that.
    pub(crate) fn new(queues: usize, passes_control: bool) -> io::Result<Redirect> {
        // SAFETY: the attributes hold no address.
        let sockets = unsafe { create(MAP_CREATE, &[MAP_TYPE_XSKMAP, 4, 4, queues as u32]) }?;
        // Before Linux 5.18 a program cannot declare that it takes frames in several buffers.
        let load = |passes| {
            load_redirect(&sockets, passes, HAS_FRAGS)
                .or_else(|_| load_redirect(&sockets, passes, 0))
        };
        // An older verifier lets only a program with `CAP_PERFMON` look into a frame.
        let program = load(passes_control).or_else(|_| load(false))?;
        Ok(Redirect { sockets, program })
    }

    /// Directs the frames of `queue` to `socket`.
    pub(crate) fn deliver(&self, queue: u32, socket: impl AsFd) -> io::Result<()> {
        #[repr(C)]
        struct Update([u32; 2], [u64; 3]);
        let socket = socket.as_fd().as_raw_fd() as u32;
        let [key, value] =
            [&raw const queue, &raw const socket].map(|word| word.expose_provenance() as u64);
        // SAFETY: key and value are four bytes each, as the map says, and outlive the call.
        unsafe {
            bpf(
                MAP_UPDATE_ELEM,
                &Update([self.sockets.as_raw_fd() as u32, 0], [key, value, 0]),
            )
        }
        .map(drop)
    }

    /// The program runs until the returned descriptor is closed.
    pub(crate) fn attach(&self, interface: u32, native: bool) -> io::Result<OwnedFd> {
        let mode = if native { NATIVE_MODE } else { GENERIC_MODE };
        attach(&self.program, interface, ATTACH_TYPE_XDP, mode)
    }
}
