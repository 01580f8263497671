//! Why a device on the network cannot be used, and what to do about it.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use crate::config::{Endpoint, show_duration};
use crate::exchange::{BusEvent, Outage};

/// It displays as the rest of a sentence that begins with the device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    Unresolved(String),
    /// The resolver has not answered within `connect_timeout`.
    ResolverSilent(Duration),
    /// Nor has the host.
    Silent(Duration),
    Unreachable(String),
    Refused,
    /// Before anything was sent.
    HangsUp,
    /// After each request.
    HangsUpWhenAsked,
    /// Likewise, though these settings have worked.
    HangsUpNow,
    Floods,
    OwnListener(SocketAddr),
}

impl Cause {
    pub fn outage(&self) -> Outage {
        match self {
            Self::Unresolved(_) | Self::ResolverSilent(_) => Outage::Unresolved,
            Self::Silent(_) | Self::Unreachable(_) | Self::Floods => Outage::Unreachable,
            Self::Refused => Outage::Refused,
            Self::HangsUp | Self::HangsUpWhenAsked | Self::HangsUpNow => Outage::HangsUp,
            Self::OwnListener(_) => Outage::OwnListener,
        }
    }

    pub fn of_resolving(error: io::Error) -> Self {
        let text = error.to_string();
        Self::Unresolved(text.trim_start_matches("failed to lookup address information: ").into())
    }

    /// What has happened, and what to try.
    pub fn words(&self) -> (String, &'static str) {
        const NAME: &str = "Check the name and this machine's DNS server, or write the IP address";
        const HOST: &str = "Check the address, the device's power, and the network between";
        match self {
            Self::Unresolved(why) => (format!("has a name that does not resolve: {why}"), NAME),
            Self::ResolverSilent(time) => {
                (format!("has a name that did not resolve within {}", show_duration(*time)), NAME)
            }
            Self::Silent(time) => {
                let time = show_duration(*time);
                (format!("is unreachable: no answer within `connect_timeout`, {time}"), HOST)
            }
            Self::Unreachable(why) => (format!("is unreachable: {why}"), HOST),
            Self::Refused => (
                "refused the connection".to_owned(),
                "Check the port, that Modbus is enabled on the device, and that no other client \
                 has its only connection",
            ),
            Self::HangsUp => (
                "hangs up before it is asked anything".to_owned(),
                "Another client may have its only connection: point that client at rtugate. Or \
                 the device does not admit this machine's address, or `connect_delay` is longer than \
                 it keeps an idle connection",
            ),
            Self::HangsUpWhenAsked => (
                "hangs up on each request".to_owned(),
                "Check whether it needs tcp:// or rtu-over-tcp://, or a `connect_delay`, and that \
                 no other client has its only connection",
            ),
            Self::HangsUpNow => (
                "has answered before, but now hangs up on each request".to_owned(),
                "Check whether clients ask for a unit or register that it lacks, and that no other \
                 client has its only connection",
            ),
            Self::Floods => (
                "sends a flood of bytes that nobody asked for".to_owned(),
                "Check that this is its Modbus port",
            ),
            Self::OwnListener(address) => (
                format!("leads to this gateway's own listener at {address}"),
                "It would be asking itself. Write the device's address in `device`",
            ),
        }
    }

    pub(super) fn event(&self, endpoint: &Endpoint) -> BusEvent {
        BusEvent::Down(format!("{endpoint} {self}"), self.outage())
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::ConnectionRefused => Self::Refused,
            ErrorKind::ConnectionReset | ErrorKind::BrokenPipe => Self::HangsUp,
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (what, cure) = self.words();
        write!(f, "{what}. {cure}")
    }
}
