//! What a bus shows of its record of a slave. The page, the metrics and the hints all read this.

use std::fmt;
use std::time::Duration;

use super::Quirk;
use super::labels::labelled;
use crate::config::SingleWrites;
use crate::protocol::{request, word};

labelled! {
    /// How a slave is doing.
    SlaveState {
        /// Not asked yet, or the bus is down.
        Unknown = "unknown",
        Up = "up",
        /// It has lately replied after its timeout.
        Slow = "slow",
        /// Its last replies were all damaged, or odd.
        Damaged = "damaged",
        /// It missed its last request.
        Silent = "silent",
        /// It has missed `offline_after` requests in a row.
        Offline = "offline",
    }
}

labelled! {
    /// Why the gateway holds a request back, other than for its turn on the line.
    Wait {
        /// The slave has missed a request whose reply could pass for this one's.
        LateWindow = "late_window",
        /// The read is sent again, since its reply may have been an old one.
        Repeat = "repeat",
        /// After repeats, in case one of their replies is still to come.
        Silence = "silence",
        /// The slave may be slow, and owes a reply that no repeat can rule out.
        OwedReply = "owed_reply",
        /// A write to a slave that seems dead waits while others use the line.
        Ration = "ration",
        Rest = "rest",
        Gap = "gap",
        Turnaround = "turnaround",
        Connecting = "connecting",
    }
}

/// A slave's record as of its last change.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub state: SlaveState,
    pub is_prompt: bool,
    pub owed_replies: usize,
    /// Its reads are refused. Its state may still be `Damaged`, which says why.
    pub is_offline: bool,
    /// It misses request after request, even if `offline_after` keeps it from being offline.
    pub is_mute: bool,
    /// Each request that it is missing now came right after another slave's traffic.
    pub is_crowded: bool,
    pub quirks: Vec<Quirk>,
    pub refused_form: Option<RefusedForm>,
    pub diagnosis: Diagnosis,
}

/// The slave refuses writes of one item with this function, and may take the other form.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RefusedForm {
    pub function: u8,
    pub cure: SingleWrites,
}

impl Snapshot {
    pub const UNKNOWN: Self = Self {
        state: SlaveState::Unknown,
        is_prompt: false,
        owed_replies: 0,
        is_offline: false,
        refused_form: None,
        is_mute: false,
        is_crowded: false,
        quirks: Vec::new(),
        diagnosis: Diagnosis { misses: None, ignored: None },
    };

    pub fn ignored_requests(&self) -> &[Ask] {
        self.diagnosis.ignored.as_ref().map_or(&[], |(asks, _)| asks)
    }
}

impl Default for Snapshot {
    fn default() -> Self {
        Self::UNKNOWN
    }
}

/// What the status unit shows of a slave.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sighting {
    /// It has answered, it is not offline, and its bus is up.
    pub is_there: bool,
    /// Of its last answer.
    pub age: Option<Duration>,
}

/// What is wrong with a slave that answers some requests and not others.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Diagnosis {
    pub misses: Option<Pattern>,
    /// What it always ignores. Clients ask in a fixed order, so that may have a cause in time too.
    pub ignored: Option<(Vec<Ask>, Pattern)>,
}

/// What a slave's misses have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// They closely follow other slaves' traffic. This `gap` should do.
    Crowded(Duration),
    /// They closely follow its own reply. This `rest` should do.
    Hurried(Duration),
    /// They closely follow both, so only a try tells which key is needed.
    CrowdedOrHurried {
        gap: Duration,
        rest: Duration,
    },
    /// They follow a request that another slave did not answer. A `gap` may do, if that came soon.
    DeadNeighbour(Option<Duration>),
    /// They follow a long time without a request.
    Asleep,
    Unknown,
}

impl Pattern {
    /// What the devices in public reports need, and so the first value to try.
    pub const USUAL_GAP: Duration = Duration::from_millis(100);
    pub const USUAL_REST: Duration = Duration::from_secs(1);
}

/// The next of 10, 20 and 50 ms, 100, 200 and 500 ms, and so on.
pub fn round_up(time: Duration) -> Duration {
    let steps = (1..9).flat_map(|power| [1, 2, 5].map(|step| step * 10_u64.pow(power)));
    steps.map(Duration::from_millis).find(|step| *step >= time).unwrap_or(time)
}

/// What a request asks for, without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ask {
    function: u8,
    /// The first offset or, where there is none, the sub-function.
    first: Option<u16>,
    /// Of a request that has offsets.
    count: Option<u16>,
    pub is_read: bool,
}

impl Ask {
    pub fn of(pdu: &[u8]) -> Self {
        let count = request::spans(pdu).next().map(|span| span.count);
        let first = word(pdu, 1).or_else(|| pdu.get(1).map(|&byte| byte.into()));
        Self { function: request::function(pdu), first, count, is_read: request::is_read(pdu) }
    }

    /// The `single_writes` that would send it in its other form.
    pub fn other_form(self) -> Option<SingleWrites> {
        match (self.function, self.count) {
            (5 | 6, _) => Some(SingleWrites::Multiple),
            (15 | 16, Some(1)) => Some(SingleWrites::Single),
            _ => None,
        }
    }
}

impl fmt::Display for Ask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "function {}", self.function)?;
        match self.first.zip(self.count) {
            None => Ok(()),
            Some((first, ..=1)) => write!(f, " at offset {first}"),
            Some((first, count)) => {
                write!(f, " at offsets {first}-{}", u32::from(first) + u32::from(count) - 1)
            }
        }
    }
}
