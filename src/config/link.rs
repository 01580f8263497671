//! What a bus's `device` names: a serial port, or a host on the network.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use super::setting::{Raw, Setting, quote};
use super::{Network, Port};

/// All that opening a bus's link depends on. It displays as its `device`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Link {
    Serial(Port),
    Network(Network),
}

/// A `device` such as `tcp://192.168.1.20:502`. It displays as it was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub medium: Medium,
    /// An IP address without brackets, or a name.
    pub host: String,
    pub port: u16,
    written: String,
}

/// What carries a bus's frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Medium {
    #[default]
    Serial,
    /// A serial line behind a converter, whose port is set there and not here.
    RtuOverTcp,
    /// A device with no line that we know of.
    Tcp,
}

impl Medium {
    pub fn is_network(self) -> bool {
        self != Self::Serial
    }

    /// Whether there is a serial line at its end, whose gaps must be timed.
    pub fn has_line(self) -> bool {
        self != Self::Tcp
    }
}

impl Link {
    pub fn medium(&self) -> Medium {
        match self {
            Self::Serial(_) => Medium::Serial,
            Self::Network(network) => network.endpoint.medium,
        }
    }

    pub fn serial(&self) -> Option<&Port> {
        match self {
            Self::Serial(port) => Some(port),
            Self::Network(_) => None,
        }
    }

    /// Whether both lead to the same place, whatever their other settings.
    pub fn is_same_device(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Serial(a), Self::Serial(b)) => a.device == b.device,
            (Self::Network(a), Self::Network(b)) => a.endpoint.is_same(&b.endpoint),
            _ => false,
        }
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Serial(port) => port.device.display().fmt(f),
            Self::Network(network) => network.endpoint.fmt(f),
        }
    }
}

impl Endpoint {
    /// Its address, if the host is written as one.
    pub fn address(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.parse().ok()?, self.port))
    }

    /// Whether it surely leads to a socket of this machine that listens on `listening`.
    pub(super) fn reaches(&self, listening: SocketAddr) -> bool {
        let localhost = self.host.eq_ignore_ascii_case("localhost");
        let ip = if localhost { Ok(Ipv4Addr::LOCALHOST.into()) } else { self.host.parse() };
        let ip = match ip.map(|ip: IpAddr| ip.to_canonical()) {
            // Linux takes a connection to the unspecified address for one to loopback.
            Ok(IpAddr::V4(Ipv4Addr::UNSPECIFIED)) => Ipv4Addr::LOCALHOST.into(),
            Ok(IpAddr::V6(Ipv6Addr::UNSPECIFIED)) => Ipv6Addr::LOCALHOST.into(),
            Ok(ip) => ip,
            Err(_) => return false,
        };
        let any = listening.ip().is_unspecified() && (listening.is_ipv6() || ip.is_ipv4());
        self.port == listening.port() && (ip == listening.ip() || any && ip.is_loopback())
    }

    fn is_same(&self, other: &Self) -> bool {
        match (self.address(), other.address()) {
            (Some(a), Some(b)) => a == b,
            _ => self.port == other.port && self.host.eq_ignore_ascii_case(&other.host),
        }
    }

    fn parse(text: &str, scheme: &str, rest: &str) -> Result<Self, &'static str> {
        let medium = match scheme.to_lowercase().replace('_', "-").as_str() {
            "tcp" => Medium::Tcp,
            "rtu-over-tcp" => Medium::RtuOverTcp,
            _ => return Err(ANY_DEVICE),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let (host, port) = split(rest).ok_or(
            "an IP address or a name after ://, and then only the port. An IPv6 address goes in \
             brackets: \"tcp://[fd00::20]:502\"",
        )?;
        let port = match (port, medium) {
            (None, Medium::Tcp) => 502,
            (None, _) => {
                return Err("the converter's port too, such as \"rtu-over-tcp://10.0.0.7:4196\"");
            }
            (Some(port), _) => {
                port.parse().ok().filter(|port| *port != 0).ok_or("a port from 1 to 65535")?
            }
        };
        Ok(Self { medium, host: host.to_owned(), port, written: text.to_owned() })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.written.fmt(f)
    }
}

/// `HOST`, `HOST:PORT`, `[IPV6]` or `[IPV6]:PORT`.
fn split(text: &str) -> Option<(&str, Option<&str>)> {
    if let Some((host, rest)) = text.strip_prefix('[').and_then(|text| text.split_once(']')) {
        let (address, interface) = host.split_once('%').unwrap_or((host, "0"));
        let port = if rest.is_empty() { None } else { Some(rest.strip_prefix(':')?) };
        return (address.parse::<Ipv6Addr>().is_ok() && is_name(interface)).then_some((host, port));
    }
    let (host, port) = text.split_once(':').map_or((text, None), |(host, port)| (host, Some(port)));
    // The resolver would read 192.168.1 as 192.168.0.1, and 010 as 8.
    let numeric = host.chars().all(|c| c.is_ascii_digit() || c == '.');
    let valid = if numeric { host.parse::<Ipv4Addr>().is_ok() } else { is_name(host) };
    (valid && !port.is_some_and(|port| port.contains([':', '/']))).then_some((host, port))
}

/// DNS allows 253 characters (RFC 1035).
fn is_name(text: &str) -> bool {
    (1..=253).contains(&text.len())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c))
}

const ANY_DEVICE: &str = "a path in quotes, \"tcp://HOST:PORT\" for a Modbus TCP device, or \
                          \"rtu-over-tcp://HOST:PORT\" for a transparent converter";

/// The value of `device`.
pub(super) enum DeviceAddress {
    Path(PathBuf),
    Endpoint(Endpoint),
}

impl Setting for DeviceAddress {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        let text = String::read(raw).map_err(|_| ANY_DEVICE)?;
        match text.split_once("://") {
            Some((scheme, rest)) => Ok(Self::Endpoint(Endpoint::parse(&text, scheme, rest)?)),
            None if text.parse::<SocketAddr>().is_ok() => Err(format!(
                "\"tcp://{text}\" for a Modbus TCP device, or \"rtu-over-tcp://{text}\" for a \
                 transparent converter"
            )),
            None => Ok(Self::Path(text.into())),
        }
    }

    fn show(&self) -> String {
        match self {
            Self::Path(path) => path.show(),
            Self::Endpoint(endpoint) => quote(&endpoint.written),
        }
    }
}
