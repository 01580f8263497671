//! The words that all parts share: a client, its request and the answer, and what can happen.

pub mod advice;
mod event;
mod hearing;
mod horizons;
mod labels;
mod record;
pub mod rival;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use event::*;
pub use hearing::*;
pub use horizons::*;
pub use labels::*;
pub use record::*;

/// Where a client is. In JSON it is text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Peer {
    Socket(SocketAddr),
    /// A master on the serial port with this path.
    Serial(Arc<str>),
}

impl Peer {
    pub fn socket(&self) -> Option<SocketAddr> {
        match self {
            Self::Socket(address) => Some(*address),
            Self::Serial(_) => None,
        }
    }

    /// Without the port number, which changes with each connection.
    pub fn host(&self) -> String {
        self.socket().map_or_else(|| self.to_string(), |address| address.ip().to_string())
    }
}

impl From<SocketAddr> for Peer {
    /// An IPv4 client of an IPv6 socket gets the address that its owner knows.
    fn from(address: SocketAddr) -> Self {
        Self::Socket(SocketAddr::new(address.ip().to_canonical(), address.port()))
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(address) => address.fmt(f),
            Self::Serial(path) => path.fmt(f),
        }
    }
}

/// A connection, a UDP peer or a serial master.
#[derive(Debug)]
pub struct Client {
    /// Never used twice.
    pub id: u64,
    pub listener: Arc<str>,
    pub address: Peer,
    /// From its TLS certificate.
    pub role: Option<String>,
}

/// The end of a request.
#[derive(Clone, Debug)]
pub struct Answer {
    pub outcome: Outcome,
    /// The PDU for the client. A broadcast may have none.
    pub reply: Option<Bytes>,
    pub source: Source,
    /// From the request's last byte on the wire to the reply's first.
    pub response_time: Option<Duration>,
    /// Until it first went on the line, or was given up for waiting too long.
    pub queue_wait: Option<Duration>,
    /// What it was being held back for when it was given up.
    pub held_for: Option<Wait>,
    /// Its share of the time for which it held the line.
    pub line_time: Duration,
}

impl Answer {
    /// An answer that did not need the line.
    pub fn local(outcome: Outcome, reply: Option<Bytes>) -> Self {
        Self {
            outcome,
            reply,
            source: Source::Gateway,
            response_time: None,
            queue_wait: None,
            held_for: None,
            line_time: Duration::ZERO,
        }
    }
}

/// A request with its answer.
#[derive(Debug)]
pub struct Exchange {
    pub client: Arc<Client>,
    pub unit: u8,
    /// The mapped unit that the client asked, if this is only a part of its request.
    pub part_of: Option<u8>,
    /// The bus and address, unless there is no route or the unit is mapped.
    pub route: Option<(Arc<str>, u8)>,
    pub request: Bytes,
    pub answer: Answer,
    pub refusal: Option<Refusal>,
    /// What the client waited.
    pub duration: Duration,
}

impl Exchange {
    pub fn route(&self) -> Option<(&str, u8)> {
        self.route.as_ref().map(|(bus, address)| (&**bus, *address))
    }
}
