//! The lines of `/api/monitor`, which `rtugate monitor` reads. `docs/status.md` is the reference.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::exchange::advice::quirk_advice;
use crate::exchange::{BusEvent, Event, Fault, Peer};
use crate::protocol::{Hex, MAX_PDU};

type Word = Cow<'static, str>;

#[derive(Debug, Serialize, Deserialize)]
pub struct Record {
    /// Unix time in microseconds. For an exchange, when it was answered.
    pub time_us: u64,
    #[serde(flatten)]
    pub what: What,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum What {
    Exchange(Traffic),
    /// Something on a line besides a request and its answer.
    Line {
        bus: String,
        address: Option<u8>,
        kind: Word,
        detail: Option<String>,
    },
    Sent {
        bus: String,
        bytes: Data,
    },
    Received {
        bus: String,
        bytes: Data,
    },
    /// The watcher was too slow for so many records.
    Lost {
        count: u64,
    },
    /// Nothing has happened for a while.
    Idle,
    /// A reload took the watcher's access away, and the stream ends.
    Revoked,
    /// From a later version.
    #[serde(other)]
    Unknown,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Traffic {
    pub client: Peer,
    pub listener: Arc<str>,
    pub unit: u8,
    pub part_of: Option<u8>,
    pub bus: Option<String>,
    pub address: Option<u8>,
    pub request: Data,
    pub reply: Option<Data>,
    pub outcome: Word,
    pub refusal: Option<Word>,
    pub source: Word,
    /// What the client waited.
    pub duration_us: u64,
    pub queue_wait_us: Option<u64>,
    pub response_us: Option<u64>,
}

impl Record {
    pub fn now(what: What) -> Self {
        Self {
            time_us: micros(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()),
            what,
        }
    }
}

impl What {
    /// What a watcher is told of `event`.
    pub fn of(event: Event<'_>) -> Option<Self> {
        match event {
            Event::Exchange(exchange) => Some(Self::Exchange(Traffic {
                client: exchange.client.address.clone(),
                listener: exchange.client.listener.clone(),
                unit: exchange.unit,
                part_of: exchange.part_of,
                bus: exchange.route().map(|(bus, _)| bus.to_owned()),
                address: exchange.route().map(|(_, address)| address),
                request: Data(exchange.request.clone()),
                reply: exchange.answer.reply.clone().map(Data),
                outcome: exchange.answer.outcome.label().into(),
                refusal: exchange.refusal.map(|refusal| refusal.label().into()),
                source: exchange.answer.source.label().into(),
                duration_us: micros(exchange.duration),
                queue_wait_us: exchange.answer.queue_wait.map(micros),
                response_us: exchange.answer.response_time.map(micros),
            })),
            Event::Bus(bus, event) => Self::of_bus(bus, event),
            _ => None,
        }
    }

    fn of_bus(bus: &str, event: &BusEvent) -> Option<Self> {
        let line = |address, kind: &'static str, detail| Self::Line {
            bus: bus.to_owned(),
            address,
            kind: kind.into(),
            detail,
        };
        Some(match *event {
            BusEvent::Sent(ref bytes) => {
                Self::Sent { bus: bus.to_owned(), bytes: Data(bytes.clone()) }
            }
            BusEvent::Received(ref bytes) => {
                Self::Received { bus: bus.to_owned(), bytes: Data(bytes.clone()) }
            }
            BusEvent::Up => line(None, "port_up", None),
            BusEvent::Down(ref why, _) => line(None, "port_down", Some(why.clone())),
            // The exchange or the retry that follows says so.
            BusEvent::Fault { kind: Fault::Timeout, .. } => return None,
            BusEvent::Fault { address, kind, .. } => line(address, kind.label(), None),
            BusEvent::Late { address, by, timeout } => {
                let (by, timeout) = (by.as_millis(), timeout.as_millis());
                let detail = format!("{by} ms after the timeout of {timeout} ms");
                line(Some(address), Fault::Late.label(), Some(detail))
            }
            BusEvent::Quirk { address, quirk } => {
                line(Some(address), quirk.fault().label(), Some(quirk_advice(quirk)))
            }
            BusEvent::Reopened => line(None, "reopened", None),
            BusEvent::Retry { address } => line(Some(address), "retry", None),
            BusEvent::Slave { address, up: false, .. } => line(Some(address), "offline", None),
            _ => return None,
        })
    }
}

fn micros(time: Duration) -> u64 {
    time.as_micros() as u64
}

/// Bytes, which JSON has as `"01 03 00"`.
#[derive(Debug)]
pub struct Data(pub Bytes);

impl Traffic {
    /// Whether its PDUs have a size that Modbus allows.
    pub fn is_sound(&self) -> bool {
        self.reply.iter().chain([&self.request]).all(|pdu| (1..=MAX_PDU).contains(&pdu.0.len()))
    }
}

impl Serialize for Data {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&Hex(&self.0))
    }
}

impl<'de> Deserialize<'de> for Data {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let bytes = text.split_whitespace().map(|byte| u8::from_str_radix(byte, 16));
        bytes.collect::<Result<_, _>>().map(Self).map_err(D::Error::custom)
    }
}
