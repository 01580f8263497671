//! The serial device: opening it, its settings, and direction control.

mod direction;
mod error;
mod gpio;
mod holders;
mod link;
mod realtime;
mod settings;
mod switched;
#[cfg(test)]
mod tests;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::Errno;
use rustix::termios::{QueueSelector, ioctl_tiocnxcl, tcflush};

use super::sys;
use crate::config::{self, Direction};
use crate::protocol::timing::Speed;
use direction::{Switch, Switched};
pub use error::{Error, PortFault};
pub use gpio::{find_line, line_names};
pub use holders::{Holder, holders};
pub(super) use link::SerialLink;
use realtime::Realtime;
use switched::{DRAIN_LIMIT, Timing};
pub use sys::Counters;
pub(super) use sys::unsent;

/// An open port, held exclusively. Only [`Self::send`] can block for long.
pub struct Port {
    fd: OwnedFd,
    config: config::Port,
    speed: Speed,
    switch: Option<Switch>,
    /// Why there is no real-time priority for the switch.
    priority_refused: Option<Errno>,
    /// When to check that the last frame has left.
    check_at: Option<Instant>,
    counted: Counters,
}

impl Port {
    pub fn open(config: &config::Port) -> Result<Self, Error> {
        let fail = |cause| Error::new(config, cause);
        let open = || {
            sys::open(&config.device, config.speed.baud).map_err(|error| {
                let holders = || holders(Path::new("/"), &config.device);
                fail(PortFault::of_opening(&error, &config.device, holders))
            })
        };
        let mut fd = open()?;
        if config.direction == Direction::Rts
            && direction::take_rts_from_kernel(fd.as_fd()).map_err(fail)?
        {
            // In many kernels, that turns a PL011's transmitter off until the port is next opened.
            drop(fd);
            fd = open()?;
        }
        let mut port = Self {
            counted: sys::counters(fd.as_fd()).unwrap_or_default(),
            fd,
            config: config.clone(),
            speed: config.speed,
            switch: None,
            priority_refused: None,
            check_at: None,
        };
        // Opening asserts RTS, which may have enabled the line driver: this comes first.
        port.switch = direction::set_up(port.fd.as_fd(), config).map_err(fail)?;
        port.priority_refused = port.switch.as_ref().and_then(|_| Realtime::enter().err());
        port.set_speed(config.speed)?;
        fcntl_setfl(&port.fd, OFlags::NONBLOCK)
            .and_then(|()| tcflush(&port.fd, QueueSelector::IOFlush))
            .map_err(|errno| fail(errno.into()))?;
        // Most drivers have no such setting, and need none.
        let _ = sys::ask_low_latency(port.fd.as_fd());
        Ok(port)
    }

    pub fn is_pty(&self) -> bool {
        settings::is_pty(self.fd.as_fd())
    }

    pub fn speed(&self) -> Speed {
        self.speed
    }

    /// If the driver refuses `speed`, the port keeps the one that it had.
    pub fn set_speed(&mut self, speed: Speed) -> Result<(), Error> {
        let applied = settings::apply(self.fd.as_fd(), speed, &self.config);
        if applied.is_ok() {
            self.speed = speed;
        } else if speed != self.speed {
            self.set_speed(self.speed)?;
        }
        applied.map_err(|cause| self.fail(cause))
    }

    /// What to tell the operator, if this port needs real-time priority and may not have it.
    pub fn priority_warning(&self) -> Option<String> {
        self.priority_refused.map(|errno| {
            format!(
                "real-time priority is refused: {errno}. A busy machine can release the line \
                 driver of {} late, and lose a quick slave's reply. `rtugate doctor` has the cure",
                self.config.device.display()
            )
        })
    }

    /// Sends `frame`, and returns when its last bit and any direction delays are or will be over.
    /// With `rts` or `gpio` this blocks until then, and calls `alive`, which must not block, meanwhile.
    pub fn send(&mut self, frame: &[u8], alive: &dyn Fn()) -> Result<Instant, Error> {
        let timing = Timing {
            before: self.config.delay_before_send,
            wire: self.speed.wire_time(frame.len()),
            after: self.config.delay_after_send,
            realtime: self.priority_refused.is_none(),
        };
        let sent = match &self.switch {
            Some(switch) => {
                switched::send(&mut Switched { fd: self.fd.as_fd(), switch }, frame, timing, alive)
            }
            None => self.hand_over(frame, timing.before + timing.wire + timing.after),
        };
        sent.map_err(|cause| self.fail(cause))
    }

    /// Leaves the frame, which `lasts` so long, to the kernel or the adapter.
    fn hand_over(&mut self, frame: &[u8], mut lasts: Duration) -> Result<Instant, PortFault> {
        let fd = self.fd.as_fd();
        // Behind stuck bytes, this frame could leave at any time, long after its deadline.
        if self.check_at.take().is_some() && sys::unsent(fd)? > 0 {
            return Err(PortFault::Stuck);
        }
        let start = Instant::now();
        write_all(fd, frame)?;
        if self.config.direction == Direction::Kernel {
            let has_left = || sys::unsent(fd) == Ok(0) && sys::transmitter_empty(fd) == Ok(true);
            lasts = still_to_go(lasts, start.elapsed(), has_left);
        }
        // Computed, since ptys and USB adapters report "drained" too early.
        let ends = Instant::now() + lasts;
        self.check_at = Some(ends + DRAIN_LIMIT);
        Ok(ends)
    }

    /// When [`Self::follow_up`] is due.
    pub fn deadline(&self) -> Option<Instant> {
        self.check_at
    }

    /// Checks that the last frame has left.
    pub fn follow_up(&mut self, now: Instant) -> Result<(), Error> {
        match self.check_at.take_if(|due| *due <= now).map(|_| sys::unsent(self.fd.as_fd())) {
            None | Some(Ok(0)) => Ok(()),
            Some(Ok(_)) => Err(self.fail(PortFault::Stuck)),
            Some(Err(errno)) => Err(self.fail(errno.into())),
        }
    }

    /// The bytes that have arrived, which may be none.
    pub fn read<'a>(&mut self, buffer: &'a mut [u8]) -> Result<&'a [u8], Error> {
        match rustix::io::read(&self.fd, &mut *buffer) {
            Ok(0) => Err(self.fail(PortFault::HungUp)),
            Ok(count) => Ok(&buffer[..count]),
            Err(Errno::AGAIN | Errno::INTR) => Ok(&[]),
            Err(errno) => Err(self.fail(errno.into())),
        }
    }

    /// The errors that the driver has counted since the last call, where it counts them.
    pub fn new_errors(&mut self) -> Counters {
        let now = sys::counters(self.fd.as_fd()).unwrap_or(self.counted);
        now.since(std::mem::replace(&mut self.counted, now))
    }

    fn fail(&self, cause: PortFault) -> Error {
        Error::new(&self.config, cause)
    }
}

fn write_all(fd: BorrowedFd<'_>, frame: &[u8]) -> Result<(), PortFault> {
    match rustix::io::retry_on_intr(|| rustix::io::write(fd, frame)) {
        Ok(written) if written == frame.len() => Ok(()),
        Ok(_) | Err(Errno::AGAIN) => Err(PortFault::Stuck),
        Err(errno) => Err(errno.into()),
    }
}

/// What is left of a frame that `lasts` so long, after a `write` that `took` so long. In RS-485 mode,
/// the PL011's driver of many kernels waits in `write` until a frame that fits its FIFO has left.
/// The time alone does not prove that, since the thread may have been held up before the call.
fn still_to_go(lasts: Duration, took: Duration, has_left: impl FnOnce() -> bool) -> Duration {
    // The UART's real rate may be a little above the one that `lasts` is computed from.
    if took >= lasts - lasts / 10 && has_left() { Duration::ZERO } else { lasts }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        // Stuck bytes must never leave later, and closing would wait 30 s for them.
        if sys::unsent(self.fd.as_fd()).is_ok_and(|bytes| bytes > 0) {
            let _ = tcflush(&self.fd, QueueSelector::OFlush);
        }
        if let Some(switch) = &self.switch {
            let _ = switch.drive(self.fd.as_fd(), false);
        }
        // On a pty the lock would outlast this descriptor.
        let _ = ioctl_tiocnxcl(&self.fd);
    }
}
