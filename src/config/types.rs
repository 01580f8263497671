//! What the structs of [`super::keys`] are made of, and what follows from their fields.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::{Bus, Http, Listener, Log, Map, Profile, Slave};
use crate::protocol::BROADCAST;

/// The name of a bus or listener that no table names.
pub const DEFAULT_NAME: &str = "main";

#[derive(Clone, Debug)]
pub struct Config {
    pub listeners: Vec<Listener>,
    pub http: Http,
    pub log: Log,
    pub buses: Vec<Bus>,
    pub slaves: Vec<Slave>,
    pub maps: Vec<Map>,
    /// Every setting in effect, as a file that means the same.
    pub effective: String,
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Networks(pub Vec<IpNet>);

impl Networks {
    /// An IPv4-mapped IPv6 address counts as the IPv4 address that it is.
    pub fn contains(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        self.0.iter().any(|network| network.contains(&address))
    }
}

/// The names of the listeners for which a `[slave]` or `[map]` table holds, or `None` for all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope(pub Option<Vec<String>>);

impl Scope {
    pub fn is_all(&self) -> bool {
        self.0.is_none()
    }

    /// Whether the table has `listener` in its `listeners`.
    pub fn names(&self, listener: &str) -> bool {
        self.0.iter().flatten().any(|name| name == listener)
    }

    pub fn includes(&self, listener: &str) -> bool {
        self.is_all() || self.names(listener)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.as_ref().is_none_or(|names| names.iter().any(|name| other.includes(name)))
    }
}

/// One function code, or a group of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Functions {
    Code(u8),
    Read,
    ReadBits,
    ReadRegisters,
    Write,
    WriteBits,
    WriteRegisters,
    Any,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Gpio {
    pub chip: Option<PathBuf>,
    pub line: GpioLine,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum GpioLine {
    Offset(u32),
    Name(String),
}

impl Bus {
    /// Modbus TCP has no broadcast: there, 0 is a unit like any other.
    pub fn is_broadcast(&self, address: u8) -> bool {
        address == BROADCAST && self.link.medium().has_line()
    }
}

impl Http {
    /// The gateway's own commands come from loopback, or from `address` if that is no wildcard.
    pub fn admits(&self, peer: IpAddr) -> bool {
        let peer = peer.to_canonical();
        peer == Ipv4Addr::LOCALHOST
            || peer == Ipv6Addr::LOCALHOST
            || self.address.is_some_and(|own| own.ip().to_canonical() == peer)
            || self.allow.as_ref().is_none_or(|networks| networks.contains(peer))
    }
}

impl Profile {
    pub fn late_window(&self) -> Duration {
        self.late_window.unwrap_or(self.timeout)
    }

    /// The silence before a request.
    pub fn gap(&self) -> Duration {
        self.gap.unwrap_or_default().max(self.speed.t35())
    }
}

impl Map {
    pub fn holds_for(&self, listener: &str, unit: u8) -> bool {
        self.units.contains(unit.into()) && self.listeners.includes(listener)
    }

    pub fn is_writable(&self) -> bool {
        self.table == self.slave_table && self.table.is_writable()
    }

    /// How many of the mapped items one of the slave's holds.
    pub fn items_in_one(&self) -> u32 {
        if self.table.has_bits() && !self.slave_table.has_bits() { 16 } else { 1 }
    }

    /// Which of the slave's items holds the mapped `offset`.
    pub fn at_slave(&self, offset: u32) -> u32 {
        self.slave_offset + (offset - self.offsets.start()) / self.items_in_one()
    }

    pub fn slave_offsets(&self) -> RangeInclusive<u32> {
        self.slave_offset..=self.at_slave(*self.offsets.end())
    }
}
