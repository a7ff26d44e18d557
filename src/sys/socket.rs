//! Socket calls that `rustix` lacks.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use rustix::net::sockopt;

/// Turns the -1 of a failed call into its error.
pub(super) fn checked<T: PartialOrd + Default>(result: T) -> io::Result<T> {
    if result < T::default() {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}

/// # Safety
///
/// Any address in `value` must be valid for what this option makes the kernel do with it.
pub(super) unsafe fn set_option<T>(
    socket: impl AsFd,
    level: i32,
    name: i32,
    value: &T,
) -> io::Result<()> {
    let socket = socket.as_fd().as_raw_fd();
    let len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the value is as long as stated; the caller answers for what it points to.
    checked(unsafe { libc::setsockopt(socket, level, name, std::ptr::from_ref(value).cast(), len) })
        .map(drop)
}

/// Sets an option whose value is a number, or a structure of 32-bit numbers.
pub(super) fn set_u32_option<const N: usize>(
    socket: impl AsFd,
    level: i32,
    name: i32,
    value: [u32; N],
) -> io::Result<()> {
    // SAFETY: numbers hold no address.
    unsafe { set_option(socket, level, name, &value) }
}

/// Reads an option. Any bytes that the kernel does not fill in are zero.
pub(super) fn option<T: bytemuck::Pod>(socket: impl AsFd, level: i32, name: i32) -> io::Result<T> {
    let mut value = T::zeroed();
    let mut len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, and any bytes make a valid `T`.
    checked(unsafe {
        libc::getsockopt(
            socket.as_fd().as_raw_fd(),
            level,
            name,
            (&raw mut value).cast(),
            &mut len,
        )
    })?;
    Ok(value)
}

pub(super) fn bind<T>(socket: impl AsFd, address: &T) -> io::Result<()> {
    let socket = socket.as_fd().as_raw_fd();
    let len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the address is as long as stated, and is only read.
    checked(unsafe { libc::bind(socket, std::ptr::from_ref(address).cast(), len) }).map(drop)
}

/// Asks for send and receive buffers of `bytes`. Without privilege they stop at the system's limit.
pub(crate) fn enlarge_buffers(socket: impl AsFd, bytes: usize) {
    let _ = sockopt::set_socket_recv_buffer_size_force(&socket, bytes)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(&socket, bytes));
    let _ = set_u32_option(
        &socket,
        libc::SOL_SOCKET,
        libc::SO_SNDBUFFORCE,
        [bytes as u32],
    )
    .or_else(|_| sockopt::set_socket_send_buffer_size(&socket, bytes));
}

/// Returns the kernel memory held by frames that were sent and have not yet left the interface.
pub(crate) fn unsent_bytes(socket: impl AsFd) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one `int`. If it fails, the count stays zero.
    unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes.max(0) as usize
}

/// Keeps a Unix socket's peer from passing descriptors, on Linux 6.16 or later. Whoever reads one closes it,
/// and the peer can make that wait.
pub(crate) fn refuse_descriptors(socket: impl AsFd) {
    /// From `asm-generic/socket.h`; the `libc` crate lacks it.
    const SO_PASSRIGHTS: i32 = 83;
    let _ = set_u32_option(&socket, libc::SOL_SOCKET, SO_PASSRIGHTS, [0]);
}

pub(crate) fn send_buffer_bytes(socket: impl AsFd) -> usize {
    sockopt::socket_send_buffer_size(socket).unwrap_or(0)
}
