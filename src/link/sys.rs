//! The calls that no safe crate offers. This is the only `unsafe` code.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd};
use std::path::Path;

use rustix::io::{Errno, Result};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Opens and locks a port.
pub fn open(device: &Path, baud: u32) -> tokio_serial::Result<OwnedFd> {
    let port = tokio_serial::new(device.to_string_lossy(), baud).open_native()?;
    // SAFETY: `into_raw_fd` gives up the only owner of an open descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(port.into_raw_fd()) })
}

/// Has tokio watch `fd`, unless the kernel has no room for that.
pub fn register(fd: BorrowedFd<'_>, interest: Interest) -> Option<AsyncFd<BorrowedFd<'_>>> {
    // SAFETY: the result holds the borrow, so the descriptor stays open and the same while it lives.
    unsafe { AsyncFd::register_with_interest(fd, interest) }.ok()
}

/// Runs `request` on `data`, and returns what the kernel left there.
///
/// # Safety
/// `request` must touch no more than `WORDS` 32-bit words at its argument.
unsafe fn ioctl<const WORDS: usize>(
    fd: BorrowedFd<'_>,
    request: libc::Ioctl,
    mut data: [u32; WORDS],
) -> Result<[u32; WORDS]> {
    // SAFETY: `data` outlives the call, is large enough, and any bytes are valid words.
    let result: c_int = unsafe { libc::ioctl(fd.as_raw_fd(), request, data.as_mut_ptr()) };
    match result {
        0.. => Ok(data),
        _ => Err(last_error()),
    }
}

fn last_error() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

/// The calling thread's scheduling policy. musl has only a stub for this call and the next.
pub fn policy() -> Result<c_int> {
    // SAFETY: the call takes no pointer.
    match unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) } {
        policy @ 0.. => Ok(policy as c_int),
        _ => Err(last_error()),
    }
}

pub fn set_policy(policy: c_int, priority: c_int) -> Result<()> {
    // SAFETY: the kernel's `sched_param` is one int, which it reads during the call.
    match unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, policy, &raw const priority) } {
        0.. => Ok(()),
        _ => Err(last_error()),
    }
}

/// The bytes that the driver has not yet handed to the hardware. On a TCP socket, where the same
/// request is called `SIOCOUTQ`, the bytes that the peer has not yet acknowledged.
pub fn unsent(fd: BorrowedFd<'_>) -> Result<u32> {
    // SAFETY: TIOCOUTQ writes one int.
    Ok(unsafe { ioctl(fd, libc::TIOCOUTQ, [0]) }?[0])
}

/// Whether the last stop bit has left the UART.
pub fn transmitter_empty(fd: BorrowedFd<'_>) -> Result<bool> {
    const TIOCSER_TEMT: u32 = 1;
    // SAFETY: TIOCSERGETLSR writes one int.
    Ok(unsafe { ioctl(fd, libc::TIOCSERGETLSR, [0]) }?[0] & TIOCSER_TEMT != 0)
}

pub fn set_rts(fd: BorrowedFd<'_>, asserted: bool) -> Result<()> {
    let request = if asserted { libc::TIOCMBIS } else { libc::TIOCMBIC };
    // SAFETY: both requests read one int.
    unsafe { ioctl(fd, request, [libc::TIOCM_RTS as u32]) }.map(drop)
}

/// The start of the kernel's `serial_rs485`. Delays are in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rs485 {
    pub flags: u32,
    pub before: u32,
    pub after: u32,
}

pub fn rs485(fd: BorrowedFd<'_>) -> Result<Rs485> {
    // SAFETY: `serial_rs485` has 8 words.
    let [flags, before, after, ..] = unsafe { ioctl(fd, libc::TIOCGRS485, [0; 8]) }?;
    Ok(Rs485 { flags, before, after })
}

pub fn set_rs485(fd: BorrowedFd<'_>, Rs485 { flags, before, after }: Rs485) -> Result<()> {
    // SAFETY: as above.
    unsafe { ioctl(fd, libc::TIOCSRS485, [flags, before, after, 0, 0, 0, 0, 0]) }.map(drop)
}

fn serial_struct(fd: BorrowedFd<'_>) -> Result<[u32; 18]> {
    // SAFETY: `serial_struct` has 18 words at most, with 64-bit pointers.
    unsafe { ioctl(fd, libc::TIOCGSERIAL, [0; 18]) }
}

/// The rate that a divisor of 1 gives, if the port is an SC16IS7xx.
pub fn sc16is7xx_baud_base(fd: BorrowedFd<'_>) -> Option<u32> {
    const PORT_SC16IS7XX: u32 = 108;
    let [kind, _, _, _, _, _, _, baud_base, ..] = serial_struct(fd).ok()?;
    (kind == PORT_SC16IS7XX).then_some(baud_base)
}

/// Makes a USB adapter hand over bytes after 1 ms instead of 16.
pub fn ask_low_latency(fd: BorrowedFd<'_>) -> Result<()> {
    const FLAGS: usize = 4;
    const ASYNC_LOW_LATENCY: u32 = 1 << 13;
    let mut serial = serial_struct(fd)?;
    serial[FLAGS] |= ASYNC_LOW_LATENCY;
    // SAFETY: this reads one `serial_struct`, and all else goes back as the kernel wrote it.
    unsafe { ioctl(fd, libc::TIOCSSERIAL, serial) }.map(drop)
}

/// Characters that the UART received badly, or lost.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub framing: u32,
    pub parity: u32,
    pub overrun: u32,
}

impl Counters {
    pub(super) fn since(self, earlier: Self) -> Self {
        Self {
            framing: self.framing.saturating_sub(earlier.framing),
            parity: self.parity.saturating_sub(earlier.parity),
            overrun: self.overrun.saturating_sub(earlier.overrun),
        }
    }
}

pub fn counters(fd: BorrowedFd<'_>) -> Result<Counters> {
    // SAFETY: `serial_icounter_struct` has 20 words.
    let words = unsafe { ioctl(fd, libc::TIOCGICOUNT, [0; 20]) }?;
    let [_, _, _, _, _, _, framing, overrun, parity, _, buffer_overrun, ..] = words;
    Ok(Counters { framing, parity, overrun: overrun.wrapping_add(buffer_overrun) })
}
