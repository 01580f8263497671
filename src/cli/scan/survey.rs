//! What a scan found, as lines, `[slave]` tables or JSON.

use std::fmt;
use std::time::Duration;

use serde::{Serialize, Serializer};
use serde_json::json;

use crate::cli::client::advice::exception_name;
use crate::cli::output::{milliseconds, quoted};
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
#[derive(Clone, Copy, Serialize)]
pub struct Whereabouts {
    pub address: u8,
    #[serde(flatten, serialize_with = "baud_and_mode")]
    pub speed: Option<Speed>,
}

fn baud_and_mode<S: Serializer>(speed: &Option<Speed>, json: S) -> Result<S::Ok, S::Error> {
    let (baud, mode) = speed.map(|speed| (speed.baud, speed.mode.to_string())).unzip();
    json!({ "baud": baud, "mode": mode }).serialize(json)
}

impl Survey {
    /// Many slaves overlook a wrong parity, and would be found twice, so the mode does not count.
    pub fn has(&self, at: Whereabouts) -> bool {
        let key = |at: Whereabouts| (at.address, at.speed.map(|speed| speed.baud));
        self.slaves.iter().any(|slave| key(slave.at) == key(at))
    }

    /// Tables for a bus with the `usual` speed. They name the `bus`, if one is given.
    pub fn tables(&self, usual: Option<Speed>, bus: Option<&str>) -> String {
        let tables = self.units().into_iter().map(|(unit, slave)| slave.table(unit, usual, bus));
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

    fn table(&self, unit: u8, usual: Option<Speed>, bus: Option<&str>) -> String {
        let mut text = format!("# {self}\n[slave.unit{unit}]\nunit = {unit}\n");
        if unit != self.at.address {
            text += &format!("address = {}\n", self.at.address);
        }
        text.extend(bus.map(|name| format!("bus = {}\n", quoted(name))));
        if let Some((Speed { baud, mode }, usual)) = self.at.speed.zip(usual) {
            text.extend((baud != usual.baud).then(|| format!("baud = {baud}\n")));
            text.extend((mode != usual.mode).then(|| format!("mode = \"{mode}\"\n")));
        }
        text + &format!("timeout = \"{}ms\"\n", self.timeout_ms)
    }
}

/// Twice the response time and 50 ms, rounded up to a multiple of 50 ms.
fn fitting_timeout(time: Duration) -> u64 {
    (2 * time.as_millis() as u64 + 50).next_multiple_of(50).clamp(100, 600_000)
}

impl fmt::Display for Whereabouts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.speed {
            Some(speed) => write!(f, "address {} at {speed}", self.address),
            None => write!(f, "unit {}", self.address),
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
            let slave =
                FoundSlave::new(Whereabouts { address: 1, speed: None }, None, times, medium);
            assert_eq!(slave.timeout_ms, timeout);
        }
    }
}
