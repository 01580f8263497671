//! Why a port cannot be used, and what to do about it.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::io::Errno;

use super::Holder;
use crate::config::{self, Direction};
use crate::protocol::timing::Speed;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} {cause}", device.display())]
pub struct Error {
    pub device: PathBuf,
    pub cause: PortFault,
}

impl Error {
    pub(super) fn new(config: &config::Port, cause: PortFault) -> Self {
        Self { device: config.device.clone(), cause }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PortFault {
    #[error("does not exist. Plug it in, or correct `device`: `rtugate doctor` lists the ports")]
    Missing,
    #[error("may not be opened by this user. Add the user to the port's group, usually dialout")]
    Denied,
    /// Locked. The holders are those that this user can see.
    #[error("is in use by another process{}. Stop that, or choose another port", named(.0))]
    Held(Vec<Holder>),
    #[error("has hung up. Check that it is plugged in and has power")]
    HungUp,
    #[error("accepts bytes but does not send them. Check the adapter")]
    Stuck,
    #[error(
        "cannot do {wanted}: its driver set {found}. Change `baud` or `mode`, or use another port \
         (a Pi's mini UART has no parity)"
    )]
    Speed { wanted: Speed, found: Speed },
    #[error("{}", if *.0 == Direction::Kernel { NO_RS485_MODE } else { NO_RTS })]
    Direction(Direction),
    #[error(
        "cannot have its GPIO line: {0}. Check `gpio_chip` and `gpio_line` with gpioinfo, and the \
         user's access to the chip; or use direction = \"kernel\", \"rts\" or \"auto\""
    )]
    Gpio(String),
    #[error("does not work as a serial port: {0}. Check `device` with `rtugate doctor`")]
    Other(String),
}

const NO_RS485_MODE: &str = "has a driver that cannot do direction = \"kernel\" with this polarity \
    and these delays. Use \"rts\" or \"gpio\", or \"auto\" if the adapter switches itself";
const NO_RTS: &str = "has no RTS signal for direction = \"rts\". Use \"gpio\" or \"kernel\", or \
    \"auto\" if the adapter switches itself";

fn named(holders: &[Holder]) -> String {
    let names: Vec<String> = holders.iter().map(ToString::to_string).collect();
    if names.is_empty() { String::new() } else { format!(": {}", names.join(", ")) }
}

impl PortFault {
    /// How long to wait before the next try to open the port.
    pub fn retry_after(&self) -> Duration {
        match self {
            // Each try toggles the port's signals, and the driver will not change its mind soon.
            Self::Speed { .. } | Self::Direction(_) => Duration::from_secs(10),
            // Each try searches all processes for the holder.
            Self::Held(_) => Duration::from_millis(750),
            _ => Duration::from_millis(250),
        }
    }

    pub(super) fn of_opening(
        error: &tokio_serial::Error,
        device: &Path,
        holders: impl FnOnce() -> Vec<Holder>,
    ) -> Self {
        match error.kind {
            tokio_serial::ErrorKind::Io(ErrorKind::PermissionDenied) => Self::Denied,
            _ if !device.exists() => Self::Missing,
            // This is what the crate calls EBUSY and a lock that is taken.
            tokio_serial::ErrorKind::NoDevice => Self::Held(holders()),
            _ => Self::Other(error.description.clone()),
        }
    }
}

impl From<Errno> for PortFault {
    fn from(errno: Errno) -> Self {
        match errno {
            Errno::IO | Errno::NODEV | Errno::NXIO => Self::HungUp,
            other => Self::Other(other.to_string()),
        }
    }
}
