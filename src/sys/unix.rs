//! Unix sockets: their files, who may use them, and the descriptors that they pass.

use std::ffi::CString;
use std::fs;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, fchmod};
use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, bind, recvmsg, sendmsg, sockopt,
};
use rustix::process::geteuid;

use super::socket::checked;

/// The most descriptors that come with one message.
pub(crate) const MOST_DESCRIPTORS: usize = 8;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ClaimError {
    #[error("this exists and is not a socket")]
    NotSocket,
    #[error("a running program uses this socket")]
    InUse,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A socket's file, which goes when this is dropped.
pub(crate) struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    /// Binds `socket` for its owner alone. It replaces a socket that nobody has open, and nothing else.
    pub(crate) fn claim(socket: BorrowedFd<'_>, path: &Path) -> Result<SocketFile, ClaimError> {
        if let Ok(existing) = fs::symlink_metadata(path) {
            if !existing.file_type().is_socket() {
                return Err(ClaimError::NotSocket);
            }
            // A listener never hears of this probe, which is of the wrong type for it.
            match UnixDatagram::unbound()?.connect(path) {
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(path)?
                }
                Err(error) if Errno::from_io_error(&error) == Some(Errno::ACCESS) => {
                    return Err(error.into());
                }
                _ => return Err(ClaimError::InUse),
            }
        }
        // The file takes the socket's mode, so there is no moment at which others could connect.
        fchmod(socket, Mode::RUSR | Mode::WUSR)
            .and_then(|()| bind(socket, &SocketAddrUnix::new(path)?))
            .map_err(io::Error::from)?;
        Ok(SocketFile {
            path: path.to_owned(),
            inode: fs::symlink_metadata(path)?.ino(),
        })
    }

    /// Lets a group's members connect too.
    pub(crate) fn admit_group(&self, group: u32) -> io::Result<()> {
        std::os::unix::fs::lchown(&self.path, None, Some(group))?;
        fs::set_permissions(&self.path, fs::Permissions::from_mode(0o660))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // Another program may have taken the path since.
        if fs::symlink_metadata(&self.path).is_ok_and(|now| now.ino() == self.inode) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// The number of the group with this name, or that number itself.
pub(crate) fn group_id(name: &str) -> Option<u32> {
    let (text, mut strings) = (CString::new(name).ok()?, vec![0; 1 << 20]);
    let (mut entry, mut found) = (MaybeUninit::<libc::group>::uninit(), std::ptr::null_mut());
    // SAFETY: every pointer is to a live value, and `strings` is as long as stated.
    unsafe {
        libc::getgrnam_r(
            text.as_ptr(),
            entry.as_mut_ptr(),
            strings.as_mut_ptr(),
            strings.len(),
            &mut found,
        )
    };
    // SAFETY: the result is null, or points to `entry`, which has then been filled in.
    unsafe { found.as_ref() }
        .map(|entry| entry.gr_gid)
        .or_else(|| name.parse().ok())
}

/// Whether the peer is root, this user or in `group`. An abstract socket has no file to decide that.
pub(crate) fn peer_is_admitted(connection: BorrowedFd<'_>, group: Option<u32>) -> bool {
    let Ok(peer) = sockopt::socket_peercred(connection) else {
        return false;
    };
    let is_member = |group: u32| {
        let mut groups = vec![0u32; 1 << 16];
        let mut len = size_of_val(&groups[..]) as libc::socklen_t;
        // SAFETY: the kernel writes at most `len` bytes.
        let read = checked(unsafe {
            libc::getsockopt(
                connection.as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_PEERGROUPS,
                groups.as_mut_ptr().cast(),
                &mut len,
            )
        });
        peer.gid.as_raw() == group || read.is_ok() && groups[..len as usize / 4].contains(&group)
    };
    peer.uid.is_root() || peer.uid == geteuid() || group.is_some_and(is_member)
}

/// Sends the whole message or fails, without waiting.
pub(crate) fn send(
    socket: BorrowedFd<'_>,
    message: &[u8],
    descriptors: &[BorrowedFd<'_>],
) -> Result<(), Errno> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_DESCRIPTORS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !descriptors.is_empty() && !control.push(SendAncillaryMessage::ScmRights(descriptors)) {
        return Err(Errno::TOOMANYREFS);
    }
    let sent = sendmsg(
        socket,
        &[IoSlice::new(message)],
        &mut control,
        SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
    )?;
    if sent == message.len() {
        Ok(())
    } else {
        Err(Errno::AGAIN)
    }
}

/// Receives without waiting, and adds any descriptors to `descriptors`. Zero means the end.
pub(crate) fn receive(
    socket: BorrowedFd<'_>,
    buffer: &mut [u8],
    descriptors: &mut Vec<OwnedFd>,
) -> Result<usize, Errno> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_DESCRIPTORS))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let received = recvmsg(
        socket,
        &mut [IoSliceMut::new(buffer)],
        &mut control,
        RecvFlags::DONTWAIT | RecvFlags::CMSG_CLOEXEC,
    )?;
    for message in control.drain() {
        if let RecvAncillaryMessage::ScmRights(received) = message {
            descriptors.extend(received);
        }
    }
    if descriptors.len() > MOST_DESCRIPTORS || received.flags.contains(ReturnFlags::CTRUNC) {
        return Err(Errno::TOOMANYREFS);
    }
    Ok(received.bytes)
}
