//! What a scan found, as `[slave]` tables or JSON.

use std::time::Duration;

use serde::Serialize;

use super::sweep::{Doubt, SAMPLES, Sighting};
use crate::cli::client::report::exception_name;
use crate::protocol::timing::Speed;

/// From this many units on, it is suspicious if every one answers.
const IMPLAUSIBLE: usize = 32;
/// One lost packet takes TCP at least 200 ms to repair, and the next one twice that.
const LEAST_ON_NETWORK_MS: u64 = 1000;

#[derive(Default, Serialize)]
pub struct Report {
    /// The bus's name, where the tables need it.
    #[serde(skip)]
    pub bus: Option<String>,
    /// `None` behind a gateway, and on the network.
    #[serde(skip)]
    pub bus_speed: Option<Speed>,
    #[serde(skip)]
    pub is_network: bool,
    /// What to try if nothing is found on the network.
    #[serde(skip)]
    pub advice: Option<String>,
    slaves: Vec<Slave>,
    unclear: Vec<Unclear>,
}

#[derive(Serialize)]
struct Slave {
    #[serde(flatten)]
    place: Place,
    exception: Option<u8>,
    asked: usize,
    answered: usize,
    fastest_ms: f64,
    slowest_ms: f64,
    timeout_ms: u64,
}

#[derive(Serialize)]
struct Unclear {
    #[serde(flatten)]
    place: Place,
    reason: Doubt,
}

#[derive(Serialize)]
struct Place {
    address: u8,
    baud: Option<u32>,
    mode: Option<String>,
}

impl Report {
    /// Returns a line that tells of the sighting.
    pub fn add(&mut self, address: u8, speed: Option<Speed>, sighting: Sighting) -> String {
        let (baud, mode) = speed.map(|speed| (speed.baud, speed.mode.to_string())).unzip();
        let place = Place { address, baud, mode };
        let name = match speed {
            Some(speed) => format!("address {address} at {speed}"),
            None => format!("unit {address}"),
        };
        let (mut times, exception) = match sighting {
            Sighting::Slave { times, exception } => (times, exception),
            Sighting::Unclear(reason) => {
                self.unclear.push(Unclear { place, reason });
                return match reason {
                    Doubt::Damaged => format!(
                        "unclear  {name}: damaged replies. Two slaves may share the address, or \
                         the mode may be wrong"
                    ),
                    Doubt::Busy => format!("unclear  {name}: it or the gateway stays busy"),
                };
            }
        };
        let milliseconds = |time: Duration| (time.as_secs_f64() * 1e4).round() / 10.0;
        times.sort();
        let nth = |index: usize| times.get(index).copied().unwrap_or_default();
        let slowest = nth(times.len().saturating_sub(1));
        let slave = Slave {
            place,
            exception,
            asked: SAMPLES,
            answered: times.len(),
            fastest_ms: milliseconds(nth(0)),
            slowest_ms: milliseconds(slowest),
            timeout_ms: match speed {
                Some(_) => fitting_timeout(slowest),
                None if self.is_network => fitting_timeout(slowest).max(LEAST_ON_NETWORK_MS),
                // A gateway's slowest round trip tells of its queue and retries, not of the slave.
                None => fitting_timeout(nth(times.len() / 2)),
            },
        };
        let line = format!("found    {name}: {}", slave.summary());
        let at = self.slaves.partition_point(|other| other.place.address <= address);
        self.slaves.insert(at, slave);
        line
    }

    pub fn has(&self, address: u8, baud: u32) -> bool {
        let mut places = self.slaves.iter().map(|slave| &slave.place);
        places.any(|place| place.address == address && place.baud == Some(baud))
    }

    pub fn tables(&self) -> String {
        // Slaves that share an address at different speeds each need a unit of their own.
        let taken = |unit: &u8| self.slaves.iter().any(|slave| slave.place.address == *unit);
        let mut spare = (1..=255).filter(|unit| !taken(unit));
        let (mut tables, mut previous) = (Vec::new(), None);
        for slave in &self.slaves {
            let address = slave.place.address;
            let repeated = previous.replace(address) == Some(address);
            if let Some(unit) = if repeated { spare.next() } else { Some(address) } {
                tables.push(self.table(slave, unit));
            }
        }
        tables.join("\n")
    }

    fn table(&self, slave: &Slave, unit: u8) -> String {
        let Place { address, baud, mode } = &slave.place;
        let own = self.bus_speed.map(|speed| (speed.baud, speed.mode.to_string())).unzip();
        let quoted = |text: &str| serde_json::Value::from(text).to_string();
        let keys = [
            ("unit", Some(unit.to_string())),
            ("address", (unit != *address).then(|| address.to_string())),
            ("bus", self.bus.as_deref().map(quoted)),
            ("baud", baud.filter(|_| *baud != own.0).map(|baud| baud.to_string())),
            ("mode", mode.as_deref().filter(|_| *mode != own.1).map(quoted)),
            ("timeout", Some(format!("\"{}ms\"", slave.timeout_ms))),
        ];
        let keys =
            keys.into_iter().filter_map(|(key, value)| Some(format!("{key} = {}\n", value?)));
        format!("# {}\n[slave.unit{unit}]\n{}", slave.summary(), keys.collect::<String>())
    }

    /// The last word, which is a failure if nothing was found among `asked` addresses.
    pub fn verdict(&self, asked: usize) -> Result<String, String> {
        if let (0, Some(advice)) = (self.slaves.len(), &self.advice) {
            return Err(format!("found no slave. {advice}"));
        }
        match (self.slaves.len(), self.bus_speed) {
            (found, _) if self.is_network && found == asked && found >= IMPLAUSIBLE => {
                Ok("Every unit answered, so the device probably ignores unit ids.".to_owned())
            }
            (0, None) => Err("found no slave. See the gateway's status page, or stop it and \
                scan its port with --search"
                .to_owned()),
            (0, Some(_)) => Err("found no slave. Try --search for other speeds, a longer \
                --timeout, and swapping A and B. `rtugate doctor` checks the port"
                .to_owned()),
            (found, None) if found == asked && found >= IMPLAUSIBLE => Ok("warning: every unit \
                answered. The gateway may be refusing the read itself, or may ignore unit ids"
                .to_owned()),
            (found, _) => Ok(format!(
                "Found {found}. The timeouts suit short reads: a slave may take longer to write."
            )),
        }
    }
}

impl Slave {
    fn summary(&self) -> String {
        let Self { asked, answered, fastest_ms, slowest_ms, .. } = self;
        let exception = (self.exception)
            .map(|code| format!(", with exception {code:02X} ({})", exception_name(code)));
        let exception = exception.unwrap_or_default();
        format!(
            "answered {answered} of {asked} in {fastest_ms:.1} to {slowest_ms:.1} ms{exception}"
        )
    }
}

/// Twice the response time and 50 ms, rounded up to a multiple of 50 ms.
fn fitting_timeout(time: Duration) -> u64 {
    (2 * time.as_millis() as u64 + 50).next_multiple_of(50).clamp(100, 600_000)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::timing::Mode;

    #[test]
    fn the_timeout_follows_the_slowest_reply_on_a_port_and_the_median_behind_a_gateway() {
        for (speed, timeout) in
            [(Some(Speed { baud: 9600, mode: Mode::DEFAULT }), 1900), (None, 150)]
        {
            let times = [40, 910, 20, 30, 25].map(Duration::from_millis).to_vec();
            let mut report = Report::default();
            report.add(1, speed, Sighting::Slave { times, exception: None });
            assert_eq!(report.slaves[0].timeout_ms, timeout);
        }
    }
}
