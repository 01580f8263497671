//! Validated settings. `docs/configuration.md` says what each one means.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use tracing::Level;

use super::{Link, Map, Ranges, Scope, TransactionIds};
use crate::protocol::rtu::CrcOrder;
use crate::protocol::timing::Speed;
use crate::protocol::{BROADCAST, Framing};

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

#[derive(Clone, Debug, PartialEq)]
pub struct Listener {
    pub name: String,
    /// Absent exactly when the protocol is RTU, which has `serial` instead.
    pub address: Option<SocketAddr>,
    pub serial: Option<SerialListener>,
    pub protocol: Protocol,
    /// For units that no slave has.
    pub bus: Option<String>,
    pub max_clients: usize,
    pub idle_timeout: Option<Duration>,
    pub priority: Priority,
    pub read_only: bool,
    pub allow: Option<Networks>,
    pub rules: Option<Vec<Rule>>,
    /// Present exactly when the protocol is TLS.
    pub tls: Option<TlsFiles>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Tcp,
    Tls,
    Udp,
    RtuOverTcp,
    Rtu,
}

/// How a listener takes part in a serial master's line.
#[derive(Clone, Debug, PartialEq)]
pub struct SerialListener {
    pub port: Port,
    /// The addresses that it answers for.
    pub units: Ranges,
    pub reply_within: Duration,
    /// `None` learns it.
    pub echo: Option<bool>,
    /// `None` derives it from the speed and the receiver's lumps.
    pub byte_timeout: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    High,
    Normal,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub private_key: PathBuf,
    pub client_ca: PathBuf,
    pub client_crl: Option<PathBuf>,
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

/// A grant. What is `None` does not narrow it.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub name: String,
    pub clients: Option<Networks>,
    pub roles: Option<Vec<String>>,
    pub units: Option<Ranges>,
    pub functions: Vec<Functions>,
    pub offsets: Option<Ranges>,
    pub broadcast: bool,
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

#[derive(Clone, Debug, PartialEq)]
pub struct Http {
    pub address: Option<SocketAddr>,
    /// Who may see frame contents, besides loopback.
    pub monitor_allow: Option<Networks>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Log {
    pub level: Level,
    pub format: LogFormat,
    pub audit: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Bus {
    pub name: String,
    pub link: Link,
    pub framing: Framing,
    pub transaction_ids: TransactionIds,
    pub echo: bool,
    pub broadcast: Broadcast,
    pub turnaround: Duration,
    pub queue_timeout: Duration,
    /// `None` derives it from the speed.
    pub byte_timeout: Option<Duration>,
    /// For units that no slave has.
    pub defaults: Arc<Profile>,
    /// The address and settings of each of its `[slave]` tables.
    pub slaves: Vec<(u8, Arc<Profile>)>,
}

impl Bus {
    /// Modbus TCP has no broadcast: there, 0 is a unit like any other.
    pub fn is_broadcast(&self, address: u8) -> bool {
        address == BROADCAST && self.link.medium().has_line()
    }
}

/// All that opening a port depends on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Port {
    pub device: PathBuf,
    pub speed: Speed,
    pub direction: Direction,
    pub polarity: Polarity,
    pub delay_before_send: Duration,
    pub delay_after_send: Duration,
    /// Present exactly when the direction is GPIO.
    pub gpio: Option<Gpio>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Auto,
    Kernel,
    Rts,
    Gpio,
}

/// The state of the direction signal while sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Polarity {
    Normal,
    Inverted,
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broadcast {
    Silent,
    Acknowledge,
    AwaitReply,
    Refuse,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Slave {
    pub name: String,
    pub unit: u8,
    pub address: u8,
    pub bus: String,
    pub listeners: Scope,
    pub profile: Arc<Profile>,
}

/// How requests to one slave are treated.
#[derive(Clone, Debug, PartialEq)]
pub struct Profile {
    pub speed: Speed,
    pub timeout: Duration,
    /// `None` follows the timeout.
    pub late_window: Option<Duration>,
    /// `None` is t3.5.
    pub gap: Option<Duration>,
    /// After this slave's own transaction, before its next.
    pub rest: Duration,
    /// `None` is the address that was asked.
    pub reply_address: Option<u8>,
    pub reply_crc: CrcOrder,
    pub retries: u8,
    pub retry_silence: bool,
    pub retry_exceptions: Vec<u8>,
    pub retry_writes: bool,
    pub strict: bool,
    pub bit_offsets: Ranges,
    pub offline_after: u32,
    pub probe_interval: Duration,
    pub share_reads: bool,
    pub merge_reads: bool,
    pub cache: Option<Duration>,
    pub read_ahead: ReadAhead,
    /// The most registers in a merged or widened read. For bits, 16 times as many.
    pub max_block: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadAhead {
    Off,
    Blocks,
    Poll,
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
