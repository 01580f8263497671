//! Everything that the gateway reports about itself.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::config::Config;

/// Defines an enum whose variants each have a word for labels, logs and JSON.
macro_rules! labelled {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            $($(#[$about])* $variant,)*
        }

        impl $name {
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }
        }
    };
}

labelled! {
    /// How a request ended.
    Outcome {
        Ok = "ok",
        /// The slave's own exception.
        Exception = "exception",
        Refused = "refused",
        Busy = "busy",
        Down = "down",
        Timeout = "timeout",
        Damaged = "damaged",
        Offline = "offline",
        /// The client had gone before the request was sent.
        Cancelled = "cancelled",
    }
}

labelled! {
    /// Where an answer came from.
    Source {
        Line = "line",
        /// Another client's equal read.
        Shared = "shared",
        /// A slice of a wider read.
        Merged = "merged",
        Cache = "cache",
        /// The request never reached the line.
        Gateway = "gateway",
    }
}

labelled! {
    /// Something wrong on the line.
    Fault {
        Timeout = "timeout",
        Crc = "crc",
        Truncated = "truncated",
        /// An intact frame that is not the reply to the request.
        Mismatch = "mismatch",
        Late = "late",
        Noise = "noise",
        /// With `echo` on, the request did not come back as it was sent.
        Echo = "echo",
        /// The line did not fall silent, so a request was not sent.
        Jammed = "jammed",
        Framing = "framing",
        Parity = "parity",
        Overrun = "overrun",
    }
}

labelled! {
    /// Why a request was not let through to a bus.
    Refusal {
        NoRoute = "no_route",
        ReadOnly = "read_only",
        Rules = "rules",
        Malformed = "malformed",
        /// It does not end where its function and byte count say, which no key cures.
        WrongLength = "malformed",
        BitOffsets = "bit_offsets",
        Broadcast = "broadcast",
    }
}

labelled! {
    /// Why a client is one no longer.
    Departure {
        Closed = "closed",
        /// A reset, a failed keepalive or another socket error.
        Reset = "reset",
        NotModbus = "not_modbus",
        /// It left a frame half sent, or did not read its replies.
        Stalled = "stalled",
        Idle = "idle",
        Evicted = "evicted",
        /// A reload took its access away.
        Revoked = "revoked",
        Shutdown = "shutdown",
    }
}

labelled! {
    /// Why a peer did not become a client, or a datagram was dropped.
    Rejection {
        NotAllowed = "not_allowed",
        Full = "full",
        Handshake = "handshake",
        NotModbus = "not_modbus",
        /// A datagram holds a whole request, but its MBAP length says otherwise.
        DatagramLength = "not_modbus",
        /// The same on a connection, where the length is too long or impossible.
        StreamLength = "mbap_length",
        /// A UDP peer has too many requests outstanding.
        Flood = "flood",
        /// The process has no file descriptor left.
        Descriptors = "descriptors",
    }
}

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

#[derive(Clone, Debug, PartialEq)]
pub enum BusEvent {
    /// The port is open.
    Up,
    /// The port is not open, and why.
    Down(String),
    Sent(Bytes),
    /// Bytes as the port delivered them, which need not be a frame.
    Received(Bytes),
    /// A transaction held the line for this long, with its gap.
    Occupied(Duration),
    /// How many requests are waiting now.
    Queue(usize),
    Responded {
        address: u8,
        after: Duration,
        exception: Option<u8>,
    },
    /// `address` is the slave concerned, where one is. Late replies are reported as `Late`.
    Fault {
        address: Option<u8>,
        kind: Fault,
        count: u32,
    },
    /// A reply began `by` after its `timeout` had run out.
    Late {
        address: u8,
        by: Duration,
        timeout: Duration,
    },
    Retry {
        address: u8,
    },
    /// A slave answered for the first time, went offline, or came back.
    Slave {
        address: u8,
        up: bool,
    },
    /// `echo` is off, but the port hears its own requests.
    Echo,
    /// The slave did not answer a merged read, so its reads go singly for a while.
    MergeRefused {
        address: u8,
    },
    /// This process had the port open before us, without locking it.
    Shared(String),
    /// The port cannot do a slave's own speed, and why.
    SpeedRefused(String),
}

#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// This configuration is in force, since the start or a reload.
    Configured(&'a Config),
    /// A reload failed for this reason, and the old configuration stays.
    ReloadFailed(&'a str),
    /// A listener has its socket, or why not yet.
    Listening {
        listener: &'a str,
        result: Result<SocketAddr, &'a str>,
    },
    /// When a TLS listener's `server` certificate or first `client_ca` expires.
    Certificate {
        listener: &'a str,
        which: &'static str,
        expires: SystemTime,
    },
    Connected(&'a Arc<Client>),
    Disconnected(&'a Arc<Client>, Departure),
    Rejected {
        listener: &'a str,
        peer: Option<SocketAddr>,
        reason: Rejection,
        detail: &'a str,
    },
    Exchange(Exchange<'a>),
    Bus(&'a str, &'a BusEvent),
}
