//! What the log and the status page tell the operator about each kind of trouble.

use super::{Departure, Fault, Outage, Quirk, Refusal, Rejection};
use crate::config::Medium;

impl Outage {
    /// The word for metrics, and the kind of its hint.
    pub fn label(self) -> &'static str {
        match self {
            Self::Port | Self::Held => "port_down",
            Self::Unresolved => "unresolved",
            Self::Unreachable => "unreachable",
            Self::Refused => "connection_refused",
            Self::HangsUp => "hangs_up",
            Self::OwnListener => "own_listener",
        }
    }
}

impl Quirk {
    /// The key that cures it.
    pub fn key(self) -> &'static str {
        match self {
            Self::ReplyAddress(_) => "reply_address",
            Self::ReplyCrc => "reply_crc",
            Self::Strict => "strict",
            Self::TransactionIds => "transaction_ids",
            Self::Framing => "device",
        }
    }

    /// The value for that key, as the configuration spells it. `device` has none that suits all.
    pub fn value(self) -> Option<String> {
        Some(match self {
            Self::ReplyAddress(from) => from.to_string(),
            Self::ReplyCrc => "\"swapped\"".into(),
            Self::Strict => "false".into(),
            Self::TransactionIds => "\"ignore\"".into(),
            Self::Framing => return None,
        })
    }

    /// What the device does, as the rest of a sentence.
    pub fn habit(self) -> String {
        match self {
            Self::ReplyAddress(from) => format!("answers as address {from}"),
            Self::ReplyCrc => "sends its CRC high byte first".into(),
            Self::Strict => "sends replies that differ from the standard's".into(),
            Self::TransactionIds => "returns wrong transaction ids".into(),
            Self::Framing => "uses the other framing".into(),
        }
    }

    /// The kind of line error that it counts as.
    pub fn fault(self) -> Fault {
        if self == Self::ReplyCrc { Fault::Crc } else { Fault::Mismatch }
    }
}

pub fn refusal_advice(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::NoRoute => {
            "refused a unit that leads nowhere: add a [slave] table, or `bus` to the listener"
        }
        Refusal::ReadOnly => "refused a write, since the listener is `read_only`",
        Refusal::ListenOnly => {
            "refused a request that would have to be sent: a `listen_only` bus serves only reads of functions 1-4"
        }
        Refusal::Rules => "refused a request that none of the listener's `rules` grants",
        Refusal::Malformed => {
            "refused a malformed request. If the device needs it so, set `strict = false`"
        }
        Refusal::WrongLength => {
            "refused a request whose MBAP length disagrees with its function or byte count: correct the client"
        }
        Refusal::MapFunction => {
            "refused a function that a mapped unit lacks: use 1-6, 15 or 16, or ask the slave's own unit"
        }
        Refusal::MapOffsets => {
            "refused an offset that has no [map] table, or only a read-only one: `rtugate check` prints the layout"
        }
        Refusal::MapMalformed => "refused a malformed request: correct the client",
        Refusal::StatusFunction => "refused a function that the status unit lacks: use 2 or 4",
        Refusal::StatusOffsets => {
            "refused an offset of the status unit above 255: each offset is a unit"
        }
        Refusal::BitOffsets => {
            "refused bits outside the window: widen `bit_offsets`, up to \"0-65535\""
        }
        Refusal::Broadcast => {
            "refused a request to address 0: see `broadcast`, or give unit 0 a [slave] table"
        }
    }
}

pub fn departure_advice(departure: Departure) -> Option<&'static str> {
    match departure {
        Departure::NotModbus => {
            Some("closed a connection that does not speak this listener's `protocol`")
        }
        Departure::Stalled => {
            Some("closed a connection that left a frame half sent, or its replies unread")
        }
        Departure::Evicted => {
            Some("closed the longest idle connection to make room: raise `max_clients`")
        }
        Departure::Displaced => {
            Some("closed the longest idle connection to make room: raise the limit on open files")
        }
        Departure::Revoked => Some("closed a connection that the new configuration does not allow"),
        Departure::Closed | Departure::Reset | Departure::Idle | Departure::Shutdown => None,
    }
}

pub fn rejection_advice(rejection: Rejection) -> &'static str {
    match rejection {
        Rejection::NotAllowed => "turned away an address that is not in `allow`",
        Rejection::Full => {
            "turned a client away, since all others await replies: raise `max_clients`"
        }
        Rejection::Handshake => {
            "a TLS handshake failed: the client needs a valid certificate from `client_ca`, or one in `client_certificates`"
        }
        Rejection::NotModbus => {
            "dropped bytes that are not one intact frame of this listener's `protocol`"
        }
        Rejection::DatagramLength | Rejection::StreamLength => {
            "cannot serve a request whose MBAP length is wrong: the client must count the unit id and the PDU"
        }
        Rejection::Flood => "dropped a request, since its sender has 16 outstanding",
        Rejection::Late => {
            "left its master without a reply, since none was ready in time: raise `reply_within` and the master's timeout, or set `cache`"
        }
        Rejection::Superseded => {
            "dropped a reply, since its master had begun another frame: raise the master's timeout above `reply_within`, or set `cache`"
        }
        Rejection::Damaged => {
            "heard a damaged frame on its master's line: check `baud`, `mode`, the cable and bias"
        }
        Rejection::Echo => {
            "took a repeated write for the echo of its own reply: set `echo = true` if the adapter hears itself, or else `echo = false`"
        }
        Rejection::DeniedEcho => {
            "hears its own replies in spite of `echo = false`, so a write that comes before any read can repeat without end: set `echo = true`"
        }
        Rejection::Descriptors => "cannot accept clients: raise the limit on open files",
    }
}

/// What happened, and what to do. Silence has none, since a scan meets much of it.
pub fn fault_advice(fault: Fault, medium: Medium) -> Option<(&'static str, &'static str)> {
    network_advice(fault, medium).or(Some(match fault {
        Fault::Timeout | Fault::Late => return None,
        Fault::Crc => ("a reply had a wrong checksum", "check the cable, termination and bias"),
        Fault::Truncated => (
            "a reply was cut off",
            "check the cable and direction control, or raise `byte_timeout`",
        ),
        Fault::Mismatch => (
            "a frame did not fit the request",
            "look for a second master, or two slaves with one address",
        ),
        Fault::Noise => ("there is noise on the line", "check bias and termination"),
        Fault::Echo => (
            "a request did not come back as sent",
            "if the adapter does not hear itself, set `echo = false`",
        ),
        Fault::Jammed => (
            "the line does not fall silent",
            "look for a second master, a faulty slave, or swapped wires",
        ),
        Fault::Framing | Fault::Parity => {
            ("the UART received bad characters", "check `baud`, `mode` and the cable")
        }
        Fault::Overrun => {
            ("the UART lost characters", "lower `baud`, or use a UART with a deeper FIFO")
        }
    }))
}

/// The same, where a bus on the network needs other words than a serial port.
pub fn network_advice(fault: Fault, medium: Medium) -> Option<(&'static str, &'static str)> {
    Some(match (medium, fault) {
        (Medium::Tcp, Fault::Truncated | Fault::Crc) => {
            ("a reply stopped short of its own length", "check the network, or raise `timeout`")
        }
        (Medium::Tcp, Fault::Mismatch) => (
            "a reply fitted no request",
            "the device may have lost count, answer twice, or pass on another client's replies. If no valid reply comes, the connection is replaced",
        ),
        (Medium::Tcp, Fault::Noise) => (
            "the device sent bytes that are not Modbus TCP",
            "check the port, turn a converter's heartbeat off, or try `rtu-over-tcp://`",
        ),
        (Medium::Tcp, Fault::Jammed) => {
            ("the device keeps sending unasked", "check the port in `device`")
        }
        (Medium::RtuOverTcp, Fault::Truncated) => (
            "a reply was cut off",
            "check the network and the cable behind the converter, or raise `timeout`",
        ),
        (Medium::RtuOverTcp, Fault::Noise) => (
            "the converter sent stray bytes",
            "turn its heartbeat off, and check its speed and the bias of its line",
        ),
        _ => return None,
    })
}

pub fn quirk_advice(quirk: Quirk) -> String {
    match quirk.value() {
        Some(value) => format!("the device {}: set `{} = {value}`", quirk.habit(), quirk.key()),
        None => {
            format!("the device {}: swap `tcp://` and `rtu-over-tcp://` in `device`", quirk.habit())
        }
    }
}

/// The cure for the one wait that can last ten timeouts.
pub const OWED_REPLY: &str = "raise its `timeout` to over twice its slowest reply, and give it a `rest` if it misses quick repeats. With `retries = 0`, only `late_window` is waited out";

pub const UNUSABLE: &str = "the slave counts as offline, since none of its replies can be used: the warnings before this one say why";

pub const UNANSWERING: &str = "the slave does not answer its master: check its power and wiring";

/// What to check when a slave does not answer.
pub fn silence_cure(medium: Medium) -> &'static str {
    match medium {
        Medium::Serial => {
            "check its power, wiring, address and speed. One that sleeps needs `retry_silence`, and one that needs a pause `gap` or `rest`"
        }
        Medium::RtuOverTcp => {
            "check its power, wiring and address, and the converter's speed. If no slave answers, try `tcp://` or a `connect_delay`"
        }
        Medium::Tcp => {
            "check the unit id. If none answers, try `rtu-over-tcp://` or a `connect_delay`"
        }
    }
}

pub fn reopen_advice(medium: Medium) -> &'static str {
    if medium == Medium::Serial {
        "nothing at all is received, so the port was opened again: if this lasts, check the wiring and the adapter"
    } else {
        "the connection was replaced, since nothing valid came on it: if this lasts, the status page says why"
    }
}
