//! The ways in which a request, a client or a transaction can end. Each has one word for metrics,
//! logs and JSON.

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

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.label())
            }
        }
    };
}
pub(super) use labelled;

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
        /// A write to a mapped unit stopped, and some of its parts may have been carried out.
        Partial = "partial",
        /// A listen-only bus has no fresh value for some of the items.
        Unheard = "unheard",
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
        /// The answers to its parts, since its unit is mapped.
        Map = "map",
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
        MapFunction = "map_function",
        /// An offset has no map, or a read-only one.
        MapOffsets = "map_offsets",
        /// As `Malformed`, but to a mapped unit or the status unit, which have no `strict` to turn off.
        MapMalformed = "malformed",
        StatusFunction = "status_function",
        StatusOffsets = "status_offsets",
        /// It is no read of function 1 to 4, and its bus never sends.
        ListenOnly = "listen_only",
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
        /// The same, but for want of a file descriptor and not because of `max_clients`.
        Displaced = "evicted",
        /// A reload took its access away.
        Revoked = "revoked",
        Shutdown = "shutdown",
    }
}

labelled! {
    /// Why a peer did not become a client, or a datagram, frame or reply was dropped.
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
        /// A serial master's request had no answer within `reply_within`.
        Late = "reply_late",
        /// A serial master began another frame before it had its reply.
        Superseded = "superseded",
        /// Bytes on a serial master's line made no frame.
        Damaged = "damaged_frame",
        /// A serial master's write was taken for the echo of the reply to the same write.
        Echo = "like_echo",
        /// A serial listener heard its own reply, although its `echo` is false.
        DeniedEcho = "like_echo",
    }
}
