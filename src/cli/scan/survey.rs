//! What a scan found, as lines, `[slave]` tables or JSON.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use crate::cli::client::BusClient;
use crate::cli::client::advice::exception_name;
use crate::config::Medium;
use crate::protocol::timing::Speed;

/// How often a slave is asked to measure it, and an unclear address to decide on it.
/// The fewest whose median survives two slow replies.
pub const SAMPLES: usize = 5;
/// One lost packet takes Linux's TCP at least 200 ms to repair, and the next one twice that.
const LEAST_ON_NETWORK_MS: u64 = 1000;

#[derive(Default, Serialize)]
pub struct Survey {
    /// In the order of their addresses.
    pub slaves: Vec<FoundSlave>,
    pub unclear: Vec<Unclear>,
}

#[derive(Serialize)]
pub struct FoundSlave {
    #[serde(flatten)]
    pub at: Whereabouts,
    pub exception: Option<u8>,
    asked: usize,
    answered: usize,
    fastest_ms: f64,
    slowest_ms: f64,
    timeout_ms: u64,
}

#[derive(Serialize)]
pub struct Unclear {
    #[serde(flatten)]
    pub at: Whereabouts,
    pub reason: Doubt,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Doubt {
    Damaged,
    Busy,
}

/// An address, and on a port the speed at which it was asked.
#[derive(Serialize)]
pub struct Whereabouts {
    pub address: u8,
    baud: Option<u32>,
    mode: Option<String>,
    #[serde(skip)]
    pub speed: Option<Speed>,
}

impl Whereabouts {
    pub fn new(address: u8, speed: Option<Speed>) -> Self {
        let (baud, mode) = speed.map(|speed| (speed.baud, speed.mode.to_string())).unzip();
        Self { address, baud, mode, speed }
    }
}

impl Survey {
    pub fn has(&self, address: u8, baud: Option<u32>) -> bool {
        self.slaves.iter().any(|slave| slave.at.address == address && slave.at.baud == baud)
    }

    /// Tables for the configuration of the bus that was scanned, if it was not a gateway.
    pub fn tables(&self, client: Option<&BusClient>) -> String {
        let tables = self.units().into_iter().map(|(unit, slave)| slave.table(unit, client));
        tables.collect::<Vec<_>>().join("\n")
    }

    /// Each slave with its unit. Slaves that share an address at different speeds each need their own.
    pub fn units(&self) -> Vec<(u8, &FoundSlave)> {
        let taken = |unit: &u8| self.slaves.iter().any(|slave| slave.at.address == *unit);
        let mut spare = (1..=255).filter(|unit| !taken(unit));
        let (mut units, mut previous) = (Vec::new(), None);
        for slave in &self.slaves {
            let address = slave.at.address;
            let repeated = previous.replace(address) == Some(address);
            if let Some(unit) = if repeated { spare.next() } else { Some(address) } {
                units.push((unit, slave));
            }
        }
        units
    }
}

impl FoundSlave {
    /// `times` has one entry for each of the [`SAMPLES`] that was answered. A gateway has no `medium`.
    pub fn new(
        at: Whereabouts,
        exception: Option<u8>,
        mut times: Vec<Duration>,
        medium: Option<Medium>,
    ) -> Self {
        let milliseconds = |time: Duration| (time.as_secs_f64() * 1e4).round() / 10.0;
        times.sort();
        let nth = |index: usize| times.get(index).copied().unwrap_or_default();
        let slowest = nth(times.len().saturating_sub(1));
        Self {
            at,
            exception,
            asked: SAMPLES,
            answered: times.len(),
            fastest_ms: milliseconds(nth(0)),
            slowest_ms: milliseconds(slowest),
            timeout_ms: match medium {
                Some(Medium::Serial) => fitting_timeout(slowest),
                Some(_) => fitting_timeout(slowest).max(LEAST_ON_NETWORK_MS),
                // A gateway's slowest round trip tells of its queue and retries, not of the slave.
                None => fitting_timeout(nth(times.len() / 2)),
            },
        }
    }

    fn table(&self, unit: u8, client: Option<&BusClient>) -> String {
        let Whereabouts { address, baud, mode, .. } = &self.at;
        let usual = Whereabouts::new(unit, client.map(|client| client.bus.defaults.speed));
        let bus = client.filter(|client| client.has_siblings).map(|client| &*client.bus.name);
        let quoted = |text: &str| serde_json::Value::from(text).to_string();
        let keys = [
            ("unit", Some(unit.to_string())),
            ("address", (unit != *address).then(|| address.to_string())),
            ("bus", bus.map(quoted)),
            ("baud", baud.filter(|_| *baud != usual.baud).map(|baud| baud.to_string())),
            ("mode", mode.as_deref().filter(|_| *mode != usual.mode).map(quoted)),
            ("timeout", Some(format!("\"{}ms\"", self.timeout_ms))),
        ];
        let keys =
            keys.into_iter().filter_map(|(key, value)| Some(format!("{key} = {}\n", value?)));
        format!("# {self}\n[slave.unit{unit}]\n{}", keys.collect::<String>())
    }
}

/// Twice the response time and 50 ms, rounded up to a multiple of 50 ms.
fn fitting_timeout(time: Duration) -> u64 {
    (2 * time.as_millis() as u64 + 50).next_multiple_of(50).clamp(100, 600_000)
}

impl fmt::Display for Whereabouts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.baud, &self.mode) {
            (Some(baud), Some(mode)) => write!(f, "address {} at {baud} {mode}", self.address),
            _ => write!(f, "unit {}", self.address),
        }
    }
}

impl fmt::Display for FoundSlave {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { asked, answered, fastest_ms, slowest_ms, .. } = self;
        write!(f, "answered {answered} of {asked} in {fastest_ms:.1} to {slowest_ms:.1} ms")?;
        match self.exception {
            Some(code) => write!(f, ", with exception {code:02X} ({})", exception_name(code)),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Damaged => {
                "damaged replies. Two slaves may share the address, or the mode may be wrong"
            }
            Self::Busy => "it or the gateway stays busy",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_follows_the_slowest_reply_on_a_port_and_the_median_behind_a_gateway() {
        for (medium, timeout) in [(Some(Medium::Serial), 1900), (None, 150)] {
            let times = [40, 910, 20, 30, 25].map(Duration::from_millis).to_vec();
            let slave = FoundSlave::new(Whereabouts::new(1, None), None, times, medium);
            assert_eq!(slave.timeout_ms, timeout);
        }
    }
}
