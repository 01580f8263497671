//! Whom a scan asks, and how often. It prints nothing.

use std::collections::BTreeSet;
use std::time::Duration;

use super::probe::{self, Patience, Prober, Sign};
use super::survey::{FoundSlave, SAMPLES, Survey, Unclear, Whereabouts};
use crate::cli::Failure;
use crate::cli::client::BusClient;
use crate::protocol::timing::Speed;

#[derive(Clone)]
pub struct Search {
    pub units: Vec<u8>,
    /// The read that each unit is sent.
    pub request: Vec<u8>,
    /// The speeds to try on a port. Elsewhere, one `None`.
    pub speeds: Vec<Option<Speed>>,
    /// Only the speed is wanted, so none is tried after one at which a slave answers.
    pub is_for_speed: bool,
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
        prober: &mut Prober,
        survey: &mut Survey,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<(), Failure> {
        let mut skipped = 0;
        for round in 0..self.speeds.len() {
            match self.sweep(prober, round, survey, progress) {
                Err(Failure::Rival) => return Err(Failure::Rival),
                Err(failure) if skipped + 1 < self.speeds.len() => {
                    skipped += 1;
                    progress(Progress::Skipped(failure));
                }
                other => other?,
            }
            if self.is_for_speed && !survey.slaves.is_empty() {
                break;
            }
        }
        Ok(())
    }

    /// Asks each address at one speed, and then again those that were overheard answering late.
    fn sweep(
        &self,
        prober: &mut Prober,
        round: usize,
        survey: &mut Survey,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<(), Failure> {
        let speed = self.speeds[round];
        let at = |address| Whereabouts { address, speed };
        let left: Vec<u8> = self.units.iter().copied().filter(|&it| !survey.has(at(it))).collect();
        let (mut absent, mut late) = (BTreeSet::new(), BTreeSet::new());
        for (count, &address) in (1..).zip(&left) {
            // Waiting long for the last one gives the slow slaves before it time to be overheard.
            let patience = if count == left.len() { Patience::Long } else { Patience::Short };
            if !self.examine(prober, at(address), patience, survey, progress)? {
                absent.insert(address);
            }
            late.extend(prober.overheard());
            progress(Progress::Asked(round * self.units.len() + count, speed));
        }
        for &address in late.intersection(&absent) {
            self.examine(prober, at(address), Patience::Long, survey, progress)?;
        }
        Ok(())
    }

    /// Says whether anything is there, and measures it if it is a slave.
    fn examine(
        &self,
        prober: &mut Prober,
        at: Whereabouts,
        patience: Patience,
        survey: &mut Survey,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<bool, Failure> {
        let mut sign = prober.ask(at, &self.request, patience)?;
        for _ in 1..SAMPLES {
            if let Sign::Unclear(_) = sign {
                sign = prober.ask(at, &self.request, patience)?;
            }
        }
        match sign {
            Sign::Absent => return Ok(false),
            Sign::Unclear(reason) => {
                progress(Progress::Unclear(survey.unclear.push_mut(Unclear { at, reason })));
            }
            Sign::Present(time, exception) => {
                let mut times = vec![time];
                for _ in 1..SAMPLES {
                    if let Sign::Present(time, _) = prober.ask(at, &self.request, Patience::Long)? {
                        times.push(time);
                    }
                }
                let medium = prober.to.bus().map(|client| client.bus.link.medium());
                let slave = FoundSlave::new(at, exception, times, medium);
                progress(Progress::Found(survey.slaves.push_mut(slave)));
                survey.slaves.sort_by_key(|slave| slave.at.address);
            }
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::cli::client::Destination;
    use crate::config::{self, Override};
    use crate::protocol::request::simple;
    use crate::sim;

    #[test]
    fn the_five_demo_devices_are_found_on_their_port() {
        let simulated = sim::plug(false).unwrap();
        let device = Override::new("test", "device", simulated.path().to_str().unwrap());
        let config = config::parse("", Path::new(""), &[device]).unwrap();
        let client = BusClient::open(config, None, None, "").unwrap();
        let (units, speed) = ((1..=247).collect(), Some(client.bus.defaults.speed));
        let mut search =
            Search { units, request: simple(3, 0, 1), speeds: vec![speed], is_for_speed: false };
        assert!(search.duration(&client).as_secs() < 28);

        search.units.truncate(7);
        let (mut survey, mut told, mut done) = (Survey::default(), Vec::new(), 0);
        let mut watch = |progress: Progress| match progress {
            Progress::Found(slave) => told.push(slave.at.address),
            Progress::Asked(count, _) => done = count,
            _ => {}
        };
        let mut prober = Prober { to: Destination::Bus(client.into()), yields: false };
        search.run(&mut prober, &mut survey, &mut watch).unwrap();
        let found: Vec<u8> =
            (1..=7).filter(|&address| survey.has(Whereabouts { address, speed })).collect();
        told.sort();
        assert_eq!(found, [1, 2, 3, 4, 5]);
        assert_eq!((told, done), (found, search.steps()));
    }
}
