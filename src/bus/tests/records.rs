//! A bus's records without its line, for the tests of what the status makes of them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::slaves::{answer, read};
use crate::bus::Job;
use crate::bus::slaves::{Asked, Before, Slaves};
use crate::config::{Priority, Profile};
use crate::exchange::{BusEvent, Fault};
use crate::protocol::expected::Expected;

pub struct Records {
    slaves: Slaves,
    start: Instant,
}

impl Records {
    pub fn new() -> Self {
        Self { slaves: Slaves::default(), start: Instant::now() }
    }

    /// Learns what the line would have with `event`. Returns the changes.
    pub fn follow(
        &mut self,
        event: &BusEvent,
        profile: &Arc<Profile>,
        now: Duration,
    ) -> Vec<BusEvent> {
        let (now, request, mut events) = (self.start + now, read(0, 1), Vec::new());
        let (address, took) = match *event {
            BusEvent::Responded { address, after, .. } => (address, after),
            BusEvent::Late { address, by, timeout } => (address, by + timeout),
            BusEvent::Fault { address: Some(address), .. } | BusEvent::Quirk { address, .. } => {
                (address, Duration::ZERO)
            }
            _ => return events,
        };
        let asked = Asked {
            expected: Expected::standard(address, request.clone()),
            profile: profile.clone(),
            id: 0,
            began: now,
            sent: now,
            timeout_at: now,
            quiet: Duration::MAX,
            before: Before::Own,
        };
        let job = Job {
            ticket: (),
            client: 0,
            priority: Priority::Normal,
            address,
            request: request.clone().into(),
            profile: profile.clone(),
            received: now,
            not_after: None,
        };
        let (slaves, reply) = (&mut self.slaves, answer(0, &request));
        slaves.begin(&asked);
        match *event {
            BusEvent::Responded { .. } => {
                slaves.alive(address);
                slaves.judge(&asked, (address, &reply), false, now + took, now);
                slaves.job_answered(&job, None, now);
            }
            BusEvent::Late { .. } => {
                slaves.take_owed((address, &reply), None, now + took, &mut Vec::new());
            }
            BusEvent::Fault { kind: Fault::Timeout, .. } => {
                slaves.missed(&asked, true, now);
                slaves.job_missed(&job, true, now);
            }
            BusEvent::Fault { kind: Fault::Crc | Fault::Truncated, .. } => slaves.damaged(address),
            BusEvent::Quirk { quirk, .. } => _ = slaves.odd(&asked, quirk, false, now),
            _ => {}
        }
        slaves.publish(now, &mut events);
        events
    }
}
