//! What `/api/status` gives. `docs/status.md` is the reference, and the fields are frozen.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Serialize, Serializer};

use super::overheard::PollReport;
use super::sweep::Sweep;
use super::tally::Tally;
use crate::config::Medium;
use crate::config::Profile;
use crate::exchange::{Ask, Outage, Peer, Refusal, Rejection, SlaveState, Snapshot, Wait};

#[derive(Debug, Serialize)]
pub struct Report {
    pub version: &'static str,
    pub uptime_seconds: Seconds,
    /// The gravest first.
    pub hints: Vec<Hint>,
    pub buses: Vec<BusReport>,
    pub listeners: Vec<ListenerReport>,
    pub clients: Vec<ClientReport>,
    pub clients_omitted: usize,
    pub faults: Vec<Episode>,
    pub reload_error: Option<Arc<str>>,
}

#[derive(Debug, Serialize)]
pub struct Hint {
    pub kind: &'static str,
    pub severity: Severity,
    pub bus: Option<Arc<str>>,
    pub address: Option<u8>,
    /// What the figures show.
    pub finding: String,
    /// What to do. Keys and commands stand between backticks.
    pub advice: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Error,
    Warning,
    /// Nothing is wrong, but a setting would do better.
    Tip,
}

#[derive(Debug, Serialize)]
pub struct BusReport {
    pub name: Arc<str>,
    pub device: String,
    pub link: Medium,
    /// A Modbus TCP device has neither.
    pub baud: Option<u32>,
    pub mode: Option<String>,
    pub up: bool,
    pub error: Option<Arc<str>>,
    pub reopens: u64,
    #[serde(flatten)]
    pub load: LoadReport,
    pub queue_length: usize,
    pub last_answer_seconds_ago: Option<Seconds>,
    pub recent: Tally,
    pub total: Tally,
    pub slaves: Vec<SlaveReport>,
    pub unlisted_addresses: usize,
    pub listen_only: bool,
    pub polls: Vec<PollReport>,
    /// The address and the last read that found no overheard value.
    #[serde(skip)]
    pub asked_in_vain: Option<(u8, Bytes)>,
    /// The address and the last read of another master, on a bus that we master.
    #[serde(skip)]
    pub rival: Option<(u8, Ask)>,
    #[serde(skip)]
    pub notices: Notices,
    #[serde(skip)]
    pub outage: Option<Outage>,
    /// Lately, it heard nothing until it was opened again.
    #[serde(skip)]
    pub had_stalled: bool,
}

#[derive(Debug, Serialize)]
pub struct LoadReport {
    pub load: Ratio,
    /// The part of `load` that no client asked for.
    pub background_load: Ratio,
    pub transactions_per_second: Ratio,
    /// Of the recent reads, if there were any.
    pub memory_share: Option<Ratio>,
    pub history: History,
}

/// What a bus has said once, and is still so.
#[derive(Clone, Debug, Default)]
pub struct Notices {
    pub hears_itself: bool,
    pub shared_with: Option<Arc<str>>,
    pub speed_refused: Option<Arc<str>>,
}

/// Oldest first.
#[derive(Debug, Serialize)]
pub struct History {
    pub step_seconds: Seconds,
    pub load: Vec<Ratio>,
    pub background_load: Vec<Ratio>,
    pub faults: Vec<u32>,
}

#[derive(Debug, Serialize)]
pub struct SlaveReport {
    pub address: u8,
    pub name: Option<Arc<str>>,
    pub units: Vec<u8>,
    pub state: SlaveState,
    pub prompt: bool,
    pub owed_replies: usize,
    pub ignored_requests: Vec<String>,
    pub waiting: Option<CurrentWait>,
    pub waits: Vec<Waited>,
    pub timeout_ms: Millis,
    pub response_ms: Option<Times>,
    /// By how much late replies missed the timeout.
    pub late_ms: Option<Times>,
    pub last_answer_seconds_ago: Option<Seconds>,
    pub recent: Tally,
    pub total: Tally,
    /// Since its first timeout of those in a row.
    #[serde(skip)]
    pub silent_for: Option<Seconds>,
    #[serde(skip)]
    pub profile: Arc<Profile>,
    #[serde(skip)]
    pub record: Snapshot,
    #[serde(skip)]
    pub sweep: Option<Sweep>,
}

/// A request that is held back now.
#[derive(Debug, Serialize)]
pub struct CurrentWait {
    pub reason: Wait,
    /// At most.
    pub seconds_left: Seconds,
}

/// All waits for one reason.
#[derive(Debug, Serialize)]
pub struct Waited {
    pub reason: Wait,
    pub count: u64,
    pub seconds: Seconds,
    pub last_seconds_ago: Seconds,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Times {
    pub last: Millis,
    pub mean: Millis,
    pub max: Millis,
}

#[derive(Clone, Debug, Serialize)]
pub struct ListenerReport {
    pub name: Arc<str>,
    pub protocol: &'static str,
    pub address: Peer,
    pub up: bool,
    pub error: Option<Arc<str>>,
    pub clients: usize,
    pub max_clients: usize,
    /// When the first of its certificates expires, as a Unix time.
    pub certificate_expiry_timestamp_seconds: Option<u64>,
}

#[derive(Debug, Serialize)]
pub struct ClientReport {
    /// Without a port for the closed connections of a host, which count together.
    pub address: String,
    pub listener: Arc<str>,
    pub role: Option<String>,
    pub connected: bool,
    pub requests: u64,
    pub failures: u64,
    pub requests_per_second: Ratio,
    pub line_share: Ratio,
    pub last_request_seconds_ago: Option<Seconds>,
}

/// Faults of one kind in one place, with less than a minute between them.
#[derive(Clone, Debug, Serialize)]
pub struct Episode {
    pub kind: &'static str,
    pub bus: Option<Arc<str>>,
    pub address: Option<u8>,
    pub listener: Option<Arc<str>>,
    /// Of the last one, like `unit` and `detail`.
    pub client: Option<Peer>,
    pub unit: Option<u8>,
    pub code: Option<u8>,
    pub detail: Option<Cow<'static, str>>,
    pub count: u64,
    pub first_seconds_ago: Seconds,
    pub last_seconds_ago: Seconds,
    #[serde(skip)]
    pub cause: Option<Denial>,
}

/// Why a client was not served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Denial {
    Refused(Refusal),
    Rejected(Rejection),
    Departed,
    Busy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seconds(pub Duration);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Millis(pub Duration);

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Ratio(pub f64);

impl Seconds {
    pub fn since(then: Duration, now: Duration) -> Self {
        Self(now.saturating_sub(then))
    }
}

impl Ratio {
    /// `amount` for each second of `span`. A very short span would make one request a torrent.
    pub fn per_second(amount: f64, span: Duration) -> Self {
        Self(amount / span.as_secs_f64().max(1.0))
    }
}

impl Serialize for Seconds {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Ratio(self.0.as_secs_f64()).serialize(serializer)
    }
}

impl Serialize for Millis {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Ratio(self.0.as_secs_f64() * 1e3).serialize(serializer)
    }
}

impl Serialize for Ratio {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64((self.0 * 1e3).round() / 1e3)
    }
}
