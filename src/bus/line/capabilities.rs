//! All that differs between the media. The engine is given one of these, and asks nothing else.

use std::time::Duration;

use crate::config::Medium;

#[derive(Clone, Copy)]
pub struct Capabilities {
    /// Bytes take time on a wire, and frames need gaps.
    pub has_wire: bool,
    /// Bytes reach us when `baud` says. A converter's line may be faster, and it may collect a frame.
    pub keeps_time: bool,
    /// A reply that pauses may have lost its rest, so asking again can be quicker than waiting.
    pub loses_bytes: bool,
    /// Stray bytes may be a converter's heartbeat, and say nothing about a slave.
    pub has_heartbeats: bool,
    /// After stray bytes, the start of the next frame can be found.
    pub resynchronises: bool,
    pub has_transaction_ids: bool,
    /// The device may speak the other of the two framings on TCP.
    pub may_speak_otherwise: bool,
    /// What is there after a loss may be another adapter, with another echo.
    pub is_pluggable: bool,
    pub least_byte_timeout: Duration,
    pub stall: Stall,
}

/// What shows that a link is stuck, and should be opened again.
#[derive(Clone, Copy, PartialEq)]
pub enum Stall {
    /// After a stall, Linux's usb-serial keeps sending and never receives, with no error.
    NoByte,
    /// Dongles fall silent or lose count, until they get a new connection.
    NoValidReply,
}

impl Capabilities {
    const SERIAL: Self = Self {
        has_wire: true,
        keeps_time: true,
        loses_bytes: true,
        has_heartbeats: false,
        resynchronises: true,
        has_transaction_ids: false,
        may_speak_otherwise: false,
        is_pluggable: true,
        // An FTDI adapter's 16 ms, and the time to wake.
        least_byte_timeout: Duration::from_millis(30),
        stall: Stall::NoByte,
    };

    const RTU_OVER_TCP: Self = Self {
        has_wire: true,
        keeps_time: false,
        loses_bytes: false,
        has_heartbeats: true,
        resynchronises: true,
        has_transaction_ids: false,
        may_speak_otherwise: true,
        is_pluggable: false,
        // Linux may delay an ACK for 40 ms, and a converter its next packet until then.
        least_byte_timeout: Duration::from_millis(50),
        stall: Stall::NoValidReply,
    };

    const TCP: Self = Self {
        has_wire: false,
        resynchronises: false,
        has_transaction_ids: true,
        // TCP sends a lost packet again after 200 ms at the earliest.
        least_byte_timeout: Duration::from_millis(250),
        ..Self::RTU_OVER_TCP
    };

    pub fn of(medium: Medium) -> Self {
        match medium {
            Medium::Serial => Self::SERIAL,
            Medium::RtuOverTcp => Self::RTU_OVER_TCP,
            Medium::Tcp => Self::TCP,
        }
    }
}
