//! The words that all parts share: a client, its request and the answer, and what can happen.

pub mod advice;
mod event;
mod labels;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

pub use event::*;
pub use labels::*;

/// A connection, or a UDP peer.
#[derive(Debug)]
pub struct Client {
    /// Never used twice.
    pub id: u64,
    pub listener: Arc<str>,
    pub address: SocketAddr,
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
            line_time: Duration::ZERO,
        }
    }
}

/// A request with its answer, reported before the client gets that.
#[derive(Clone, Copy, Debug)]
pub struct Exchange<'a> {
    pub client: &'a Arc<Client>,
    pub unit: u8,
    /// The bus and address, unless there is no route.
    pub route: Option<(&'a str, u8)>,
    pub request: &'a Bytes,
    pub answer: &'a Answer,
    pub refusal: Option<Refusal>,
    /// What the client waited.
    pub duration: Duration,
}
