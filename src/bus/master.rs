//! A bus for one caller that waits for each answer, as the command-line tools do.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::driver::Driver;
use super::engine::Engine;
use super::{Answer, Job};
use crate::config::{self, Priority, Profile};
use crate::exchange::rival::Rival;
use crate::exchange::{BusEvent, Fault, Outage, Quirk};
use crate::link::{System, Timer, Waker};
use crate::protocol::Framing;

pub struct Master {
    engine: Engine<()>,
    driver: Driver<System>,
    timer: Timer,
    waker: Waker,
    overheard: BTreeSet<u8>,
    quirk: Option<Quirk>,
    fault: Option<Fault>,
    heard_echo: bool,
    framing: Framing,
    rival: Rival,
}

impl Master {
    /// Waits until the link is open, or its first try has failed.
    pub fn open(config: &config::Bus) -> Result<Self, (String, Outage)> {
        let waker = Waker::new()
            .map_err(|error| (format!("cannot wait for {}: {error}", config.link), Outage::Port))?;
        let mut engine = Engine::new(config.clone(), Instant::now());
        let mut driver = Driver::new(System, &mut engine);
        let mut timer = Timer::for_this_thread();
        loop {
            let until = driver.turn(&mut engine, &|| ());
            engine.events.clear();
            match driver.status() {
                None => timer.wait(&waker, driver.watch(), until),
                Some(BusEvent::Down(why, outage)) => return Err((why.clone(), *outage)),
                Some(_) => {
                    return Ok(Self {
                        engine,
                        driver,
                        timer,
                        waker,
                        overheard: BTreeSet::new(),
                        quirk: None,
                        fault: None,
                        heard_echo: false,
                        framing: config.framing,
                        rival: Rival::default(),
                    });
                }
            }
        }
    }

    /// Why the link is down, if it is.
    pub fn trouble(&self) -> Option<&str> {
        let Some(BusEvent::Down(why, _)) = self.driver.status() else { return None };
        Some(why)
    }

    /// The last habit of a device that one key would have accepted.
    pub fn quirk(&self) -> Option<Quirk> {
        self.quirk
    }

    /// The last thing that was wrong with what the last request brought.
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// Whether a request has come back although `echo` is off.
    pub fn heard_echo(&self) -> bool {
        self.heard_echo
    }

    /// Whether another master's read has been on the line.
    pub fn heard_rival(&self) -> bool {
        self.rival.was_heard()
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
        self.fault = None;
        self.engine.submit(job, received);
        loop {
            let until = self.driver.turn(&mut self.engine, &|| ());
            for event in self.engine.events.drain(..) {
                match event {
                    BusEvent::Late { address, .. } => self.overheard.extend([address]),
                    BusEvent::Fault { kind: Fault::Timeout | Fault::Late, .. } => {}
                    BusEvent::Fault { address, kind, .. } => {
                        self.overheard.extend(address.filter(|_| kind == Fault::Mismatch));
                        self.fault = Some(kind);
                    }
                    BusEvent::Quirk { quirk, .. } => self.quirk = Some(quirk),
                    BusEvent::Echo => self.heard_echo = true,
                    BusEvent::Sent(frame) => self.rival.sent(&frame),
                    BusEvent::Received(bytes) => {
                        self.rival.received(&bytes, self.framing, Duration::ZERO)
                    }
                    _ => {}
                }
            }
            if let Some((_, answer)) = self.engine.answers.pop() {
                return answer;
            }
            self.timer.wait(&self.waker, self.driver.watch(), until);
        }
    }
}
