//! Everything that the gateway reports about itself.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::{
    Client, Departure, Exchange, Fault, OverheardPoll, Peer, Rejection, SlaveState, Snapshot, Wait,
};
use crate::config::Config;

/// A habit of an odd device, named after the key that cures it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Quirk {
    /// It answers under this address.
    ReplyAddress(u8),
    /// It sends the high byte of its CRC first.
    ReplyCrc,
    /// Its reply has another length or offset than the standard's, or begins with `>` in ASCII.
    Strict,
    /// On `tcp://`, its reply has a transaction id that no request had.
    TransactionIds,
    /// A network device answers in RTU frames on `tcp://`, or in Modbus TCP on `rtu-over-tcp://`.
    Framing,
}

/// Why a bus's link is not open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outage {
    /// A serial port is missing or does not work.
    Port,
    /// Another process has the serial port.
    Held,
    /// The host's name does not resolve.
    Unresolved,
    /// The host does not answer, or there is no route to it.
    Unreachable,
    /// The host is there, but nothing takes connections on that port.
    Refused,
    /// The device takes a connection and ends it at once, as when another client has its only one.
    HangsUp,
    /// The address turns out to be this gateway's own.
    OwnListener,
}

#[derive(Clone, Debug, PartialEq)]
pub enum BusEvent {
    /// The port is open, or the connection is made. A device that hangs up when idle stays up.
    Up,
    /// The link is not open: a sentence with the cause and the cure, and the kind of cause.
    Down(String, Outage),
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
        state: SlaveState,
    },
    /// Something in the slave's record has changed.
    Record {
        address: u8,
        snapshot: Snapshot,
    },
    /// A request to this slave is held back, for `most` at the longest.
    Waiting {
        address: u8,
        reason: Wait,
        most: Duration,
    },
    /// A request to this slave has been held back for `time`.
    Waited {
        address: u8,
        reason: Wait,
        time: Duration,
    },
    /// The link was closed and opened again, since nothing of use came from it. It is no loss.
    Reopened,
    /// The slave answers in a way that one key would accept.
    Quirk {
        address: u8,
        quirk: Quirk,
    },
    /// So much of the last `Occupied` was a refresh for `read_ahead`, which no client asked for.
    Background(Duration),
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
    /// All that the master of a listen-only bus is known to read.
    Polls(Arc<[OverheardPoll]>),
}

#[derive(Clone, Copy, Debug)]
pub enum Event<'a> {
    /// This configuration is in force, since the start or a reload.
    Configured(&'a Config),
    /// A reload failed for this reason, and the old configuration stays.
    ReloadFailed(&'a str),
    /// A listener has its socket or serial port, or why not.
    Listening {
        listener: &'a str,
        result: Result<&'a Peer, &'a str>,
    },
    /// When a TLS listener's first certificate in `server`, `client_ca` or `client_certificates` expires.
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
    Exchange(&'a Exchange),
    Bus(&'a str, &'a BusEvent),
}
