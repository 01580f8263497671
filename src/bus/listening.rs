//! Runs a listen-only bus, on a thread of its own. Each request is answered at once, so it has no queue.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::handle::{Handle, Order, Ticket};
use super::tapped::TappedLine;
use super::worker::give_answer;
use super::{Answer, Job};
use crate::config;
use crate::exchange::{BusEvent, Outcome, Refusal, Source};
use crate::link::Timer;
use crate::protocol::{exception, request};
use crate::telemetry::{Deferred, Telemetry};

/// The list of polls is reported at most this often. The page asks for it each second.
const REPORT_PERIOD: Duration = Duration::from_millis(500);

/// Serves `handle` until it has been stopped, and closes the link.
pub fn run(handle: &Handle, config: config::Bus, telemetry: &Telemetry) {
    let mut name: Arc<str> = config.name.as_str().into();
    let (mut line, mut timer) = (TappedLine::new(config), Timer::for_this_thread());
    let (mut orders, mut is_stopping) = (Vec::new(), false);
    let (mut reported_at, mut report_due) = (None::<Instant>, None);
    handle.set_has_thread(true);
    loop {
        let is_last = is_stopping;
        handle.take_messages(&mut orders, is_last);
        // The line comes first, so that no answer overlooks a write that has arrived.
        let mut due = line.turn();
        handle.note_turn();
        let now = Instant::now();
        if !line.overhearer.events.is_empty() {
            report_due = Some(reported_at.map_or(now, |at| at + REPORT_PERIOD));
        }
        if report_due.take_if(|due| *due <= now).is_some() {
            let polls = line.overhearer.hearing().polls;
            line.overhearer.events.push(BusEvent::Polls(Arc::from(polls)));
            reported_at = Some(now);
        }
        let events = line.overhearer.events.drain(..);
        telemetry.defer(events.map(|event| Deferred::Bus(name.clone(), event)));
        for order in orders.drain(..) {
            match order {
                Order::Submit(job) => {
                    let (answer, refusal) = answer(&line, &job, now);
                    give_answer(telemetry, &name, job, answer, refusal);
                }
                Order::HalfClose(_) | Order::Close(_) => {}
                Order::Reconfigure(config, _) => {
                    name = config.name.as_str().into();
                    line.reconfigure(*config);
                    due = Some(now);
                }
                Order::Stop => (is_stopping, due) = (true, Some(now)),
            }
        }
        telemetry.catch_up();
        if is_last {
            return;
        }
        timer.wait(handle.waker(), line.watch(), due.into_iter().chain(report_due).min());
    }
}

fn answer(line: &TappedLine, job: &Job<Ticket>, now: Instant) -> (Answer, Option<Refusal>) {
    let fail = |outcome, code| Answer::local(outcome, Some(exception::reply(&job.request, code)));
    if !matches!(request::function(&job.request), 1..=4) {
        return (fail(Outcome::Refused, exception::ILLEGAL_FUNCTION), Some(Refusal::ListenOnly));
    }
    if let Some(BusEvent::Down(..)) = line.status() {
        return (fail(Outcome::Down, exception::PATH_UNAVAILABLE), None);
    }
    let age = job.profile.cache.unwrap_or_default();
    let answer = match line.overhearer.reply(job.address, &job.request, age, now) {
        None => fail(Outcome::Unheard, exception::TARGET_FAILED),
        reply => Answer { source: Source::Cache, ..Answer::local(Outcome::Ok, reply) },
    };
    (answer, None)
}
