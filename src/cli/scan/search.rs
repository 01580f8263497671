//! Whom a scan asks, and how often. It prints nothing.

use std::collections::BTreeSet;
use std::time::Duration;

use super::probe::{self, Patience, Prober, Sign};
use super::survey::{FoundSlave, SAMPLES, Survey, Unclear, Whereabouts};
use crate::cli::Failure;
use crate::cli::client::{BusClient, Destination};
use crate::protocol::timing::Speed;

#[derive(Clone)]
pub struct Search {
    pub units: Vec<u8>,
    /// The read that each unit is sent.
    pub request: Vec<u8>,
    /// The speeds to try on a port. Elsewhere, one `None`.
    pub speeds: Vec<Option<Speed>>,
}

pub enum Progress<'a> {
    /// So many of the [`Search::steps`] are done, the last at this speed.
    Asked(usize, Option<Speed>),
    Found(&'a FoundSlave),
    Unclear(&'a Unclear),
    /// A speed could not be tried.
    Skipped(Failure),
}

impl Search {
    pub fn steps(&self) -> usize {
        self.units.len() * self.speeds.len()
    }

    /// How long it takes if no slave answers.
    pub fn duration(&self, client: &BusClient) -> Duration {
        let at = |&speed| probe::duration(client, &self.request, self.units.len(), speed);
        self.speeds.iter().map(at).sum()
    }

    /// Adds what it finds to `survey`, which is of use even after a failure.
    pub fn run(
        &self,
        to: &mut Destination,
        survey: &mut Survey,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<(), Failure> {
        self.run_until(to, survey, |_| false, progress)
    }

    /// Tries no further speed once the survey is `enough`.
    pub fn run_until(
        &self,
        to: &mut Destination,
        survey: &mut Survey,
        enough: fn(&Survey) -> bool,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<(), Failure> {
        let mut skipped = 0;
        for (round, &speed) in self.speeds.iter().enumerate() {
            let mut prober = Prober { to, request: &self.request, speed };
            match self.sweep(&mut prober, round * self.units.len(), survey, progress) {
                Err(failure) if to.bus().and_then(BusClient::rival_stop).is_some() => {
                    return Err(failure);
                }
                Err(failure) if skipped + 1 < self.speeds.len() => {
                    skipped += 1;
                    progress(Progress::Skipped(failure));
                }
                other => other?,
            }
            if enough(survey) {
                break;
            }
        }
        Ok(())
    }

    /// Asks each address at one speed, and then again those that were overheard answering late.
    fn sweep(
        &self,
        prober: &mut Prober,
        done: usize,
        survey: &mut Survey,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<(), Failure> {
        // Many slaves overlook a wrong parity, and would be found twice.
        let baud = prober.speed.map(|speed| speed.baud);
        let left: Vec<u8> =
            self.units.iter().copied().filter(|&it| !survey.has(it, baud)).collect();
        let (mut absent, mut late) = (BTreeSet::new(), BTreeSet::new());
        for (count, &address) in (1..).zip(&left) {
            // Waiting long for the last one gives the slow slaves before it time to be overheard.
            let patience = if count == left.len() { Patience::Long } else { Patience::Short };
            if !examine(prober, address, patience, survey, progress)? {
                absent.insert(address);
            }
            late.extend(prober.overheard());
            progress(Progress::Asked(done + count, prober.speed));
        }
        for &address in late.intersection(&absent) {
            examine(prober, address, Patience::Long, survey, progress)?;
        }
        Ok(())
    }
}

/// Says whether anything is at `address`, and measures it if it is a slave.
fn examine(
    prober: &mut Prober,
    address: u8,
    patience: Patience,
    survey: &mut Survey,
    progress: &mut dyn FnMut(Progress),
) -> Result<bool, Failure> {
    let mut sign = prober.ask(address, patience)?;
    for _ in 1..SAMPLES {
        if let Sign::Unclear(_) = sign {
            sign = prober.ask(address, patience)?;
        }
    }
    let at = Whereabouts::new(address, prober.speed);
    match sign {
        Sign::Absent => return Ok(false),
        Sign::Unclear(reason) => {
            let unclear = Unclear { at, reason };
            progress(Progress::Unclear(&unclear));
            survey.unclear.push(unclear);
        }
        Sign::Present(time, exception) => {
            let mut times = vec![time];
            for _ in 1..SAMPLES {
                if let Sign::Present(time, _) = prober.ask(address, Patience::Long)? {
                    times.push(time);
                }
            }
            let medium = prober.to.bus().map(|client| client.bus.link.medium());
            let slave = FoundSlave::new(at, exception, times, medium);
            progress(Progress::Found(&slave));
            survey.slaves.push(slave);
            survey.slaves.sort_by_key(|slave| slave.at.address);
        }
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::config::{self, Override};
    use crate::protocol::request::simple;
    use crate::sim;

    #[test]
    fn the_five_demo_devices_are_found_on_their_port() {
        let simulated = sim::plug(false).unwrap();
        let device = Override::new("test", "device", simulated.path().to_str().unwrap());
        let config = config::parse("", Path::new(""), &[device]).unwrap();
        let client = BusClient::open(config, None, None).unwrap();
        let speeds = vec![Some(client.bus.defaults.speed)];
        let mut search = Search { units: (1..=247).collect(), request: simple(3, 0, 1), speeds };
        assert!(search.duration(&client).as_secs() < 28);

        search.units.truncate(7);
        let (mut survey, mut told, mut done) = (Survey::default(), Vec::new(), 0);
        let mut watch = |progress: Progress| match progress {
            Progress::Found(slave) => told.push(slave.at.address),
            Progress::Asked(count, _) => done = count,
            _ => {}
        };
        search.run(&mut Destination::Bus(client.into()), &mut survey, &mut watch).unwrap();
        let found: Vec<u8> = (1..=7).filter(|&address| survey.has(address, Some(9600))).collect();
        told.sort();
        assert_eq!(found, [1, 2, 3, 4, 5]);
        assert_eq!((told, done), (found, search.steps()));
    }
}
