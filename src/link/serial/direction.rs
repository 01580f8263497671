//! Who enables the RS-485 line driver while a frame is sent.

use std::os::fd::BorrowedFd;

use gpiocdev::Request;
use gpiocdev::line::Value;
use rustix::io::Errno;
use rustix::termios::tcdrain;

use super::switched::Transmitter;
use super::sys::{self, Rs485};
use super::{PortFault, gpio, write_all};
use crate::config::{self, Direction, Polarity};

// The flags of `serial_rs485`.
const ENABLED: u32 = 1;
const RTS_ON_SEND: u32 = 1 << 1;
const RTS_AFTER_SEND: u32 = 1 << 2;
const CHOSEN: u32 = ENABLED | RTS_ON_SEND | RTS_AFTER_SEND;

/// A signal that this process must switch around each frame.
pub enum Switch {
    Rts(Polarity),
    Gpio(Request),
}

impl Switch {
    pub fn drive(&self, fd: BorrowedFd<'_>, sending: bool) -> Result<(), PortFault> {
        match self {
            Self::Rts(polarity) => {
                Ok(sys::set_rts(fd, sending == (*polarity == Polarity::Normal))?)
            }
            Self::Gpio(line) => line.set_lone_value(Value::from(sending)).map_err(gpio::failure),
        }
    }
}

/// A port with its switch.
pub struct Switched<'a> {
    pub fd: BorrowedFd<'a>,
    pub switch: &'a Switch,
}

impl Transmitter for Switched<'_> {
    type Error = PortFault;
    const STUCK: PortFault = PortFault::Stuck;

    fn drive(&mut self, on: bool) -> Result<(), PortFault> {
        self.switch.drive(self.fd, on)
    }

    fn write(&mut self, frame: &[u8]) -> Result<(), PortFault> {
        write_all(self.fd, frame)
    }

    fn is_empty(&mut self) -> Result<bool, PortFault> {
        // `tcdrain` sleeps in whole timer ticks of up to 10 ms, so it is only the fallback.
        Ok(sys::unsent(self.fd)? == 0
            && sys::transmitter_empty(self.fd).or_else(|_| tcdrain(self.fd).map(|()| true))?)
    }
}

/// While the kernel switches RTS, it ignores our requests without an error. Says if it did.
pub fn take_rts_from_kernel(fd: BorrowedFd<'_>) -> Result<bool, PortFault> {
    let enabled = sys::rs485(fd).is_ok_and(|mode| mode.flags & ENABLED != 0);
    if enabled {
        sys::set_rs485(fd, Rs485::default())?;
    }
    Ok(enabled)
}

/// Leaves the line driver released.
pub fn set_up(fd: BorrowedFd<'_>, config: &config::Port) -> Result<Option<Switch>, PortFault> {
    let unable = |errno| match errno {
        Errno::NOTTY | Errno::INVAL | Errno::OPNOTSUPP => PortFault::Direction(config.direction),
        other => other.into(),
    };
    match (config.direction, &config.gpio) {
        (Direction::Kernel, _) => {
            // The other flags, such as bus termination, are the device tree's to set.
            let wanted = kernel_mode(config, sys::rs485(fd).map_err(unable)?.flags & !CHOSEN);
            // The PL011's driver sets RTS idle by the mode that it had before the call. After
            // only one, the line driver could be on until the first frame.
            for _ in 0..2 {
                sys::set_rs485(fd, wanted).map_err(unable)?;
            }
            let found = sys::rs485(fd).map_err(unable)?;
            let found = Rs485 { flags: found.flags & CHOSEN, ..found };
            if found != kernel_mode(config, 0) {
                return Err(PortFault::Direction(Direction::Kernel));
            }
            Ok(None)
        }
        (Direction::Rts, _) => {
            sys::set_rts(fd, config.polarity == Polarity::Inverted).map_err(unable)?;
            Ok(Some(Switch::Rts(config.polarity)))
        }
        (Direction::Gpio, Some(line)) => {
            Ok(Some(Switch::Gpio(gpio::claim(line, config.polarity)?)))
        }
        _ => Ok(None),
    }
}

fn kernel_mode(config: &config::Port, kept: u32) -> Rs485 {
    let rts = if config.polarity == Polarity::Normal { RTS_ON_SEND } else { RTS_AFTER_SEND };
    Rs485 {
        flags: kept | ENABLED | rts,
        before: config.delay_before_send.as_millis() as u32,
        after: config.delay_after_send.as_millis() as u32,
    }
}
