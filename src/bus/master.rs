//! A bus for one caller that waits for each answer, as the command-line tools do.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::driver::Driver;
use super::{Answer, Job};
use crate::config::{self, Priority, Profile};
use crate::exchange::{BusEvent, Fault};
use crate::link::Waker;
use crate::link::serial::{self, Cause};

pub struct Master {
    driver: Driver<()>,
    waker: Waker,
    overheard: BTreeSet<u8>,
}

impl Master {
    pub fn open(config: &config::Bus) -> Result<Self, serial::Error> {
        let waker = Waker::new().map_err(|error| serial::Error {
            device: config.link.to_string().into(),
            cause: Cause::Other(error.to_string()),
        })?;
        let driver = Driver::new(config.clone());
        driver
            .trouble()
            .cloned()
            .map_or(Ok(Self { driver, waker, overheard: BTreeSet::new() }), Err)
    }

    /// The addresses of the intact frames that were dropped since the last call: late, or unasked.
    pub fn overheard(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.overheard).into_iter().collect()
    }

    pub fn ask(&mut self, address: u8, request: &[u8], profile: &Arc<Profile>) -> Answer {
        let (request, profile) = (Bytes::copy_from_slice(request), profile.clone());
        let received = Instant::now();
        let job = Job {
            ticket: (),
            client: 0,
            priority: Priority::Normal,
            address,
            request,
            profile,
            received,
            not_after: None,
        };
        self.driver.engine.submit(job, received);
        loop {
            let until = self.driver.turn(&|| ());
            self.overheard.extend(self.driver.engine.events.drain(..).filter_map(
                |event| match event {
                    BusEvent::Late { address, .. } => Some(address),
                    BusEvent::Fault { address, kind: Fault::Mismatch, .. } => address,
                    _ => None,
                },
            ));
            if let Some((_, answer)) = self.driver.engine.answers.pop() {
                return answer;
            }
            self.driver.wait(&self.waker, until);
        }
    }
}
