//! Runs a bus: takes its messages, turns its driver, and reports what comes of that.
//!
//! A bus with a line has a thread of its own, so that neither clients nor other buses delay its
//! gaps. A `tcp://` bus has no line to time and never blocks, so it is a task beside its clients.
//! That spares each transaction two changes of thread. A reload can move a bus from one to the other.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Job;
use super::driver::Driver;
use super::engine::Engine;
use super::handle::{Handle, Message, Reply, Ticket};
use crate::config;
use crate::exchange::{BusEvent, Event, Exchange};
use crate::link::{TaskTimer, Timer};
use crate::telemetry::Telemetry;

/// The longest that a new bus waits for stopped ones to close their ports.
const HANDOVER: Duration = Duration::from_secs(3);

pub enum Death {
    Panicked,
    NoThread(io::Error),
}

/// What follows a round.
enum Next {
    Wait(Option<Instant>),
    /// To a thread, or away from one.
    Move,
    End,
}

struct Worker {
    handle: Handle,
    telemetry: Arc<Telemetry>,
    /// The bus's name and the length of its queue, as last reported.
    name: String,
    waiting: usize,
    messages: Vec<Message>,
}

/// A worker on its way to where it will run, with the engine that it is to drive there.
type Moving = (Worker, Engine<Ticket>);

/// Serves `handle` until it has been stopped and has closed its link.
/// One of the `stopped` buses may still have the port, under another name, so they close first.
pub async fn run(
    handle: Handle,
    config: config::Bus,
    telemetry: Arc<Telemetry>,
    stopped: Vec<Handle>,
) -> Result<(), Death> {
    let handover = async move {
        for bus in stopped {
            bus.closed().await;
        }
    };
    let _ = timeout(HANDOVER, handover).await;
    let name = config.name.clone();
    let worker = Worker { handle: handle.clone(), telemetry, name, waiting: 0, messages: vec![] };
    let mut moving = Some((worker, Engine::new(config, Instant::now())));
    while let Some((worker, engine)) = moving {
        moving = if engine.config().link.has_line() {
            let (sender, result) = oneshot::channel();
            std::thread::Builder::new()
                .name(format!("bus {}", worker.name))
                .spawn(move || drop(sender.send(worker.run_on_thread(engine))))
                .map_err(Death::NoThread)?;
            result.await.map_err(|_| Death::Panicked)?
        } else {
            worker.run_as_task(engine).await
        };
    }
    handle.announce_closed();
    Ok(())
}

impl Worker {
    fn run_on_thread(mut self, engine: Engine<Ticket>) -> Option<Moving> {
        let (mut driver, mut timer) = (Driver::new(engine), Timer::for_this_thread());
        self.handle.set_has_thread(true);
        loop {
            match self.round(&mut driver) {
                Next::Wait(until) => timer.wait(self.handle.waker(), driver.watch(), until),
                Next::Move => return Some((self, driver.engine)),
                Next::End => return None,
            }
        }
    }

    async fn run_as_task(mut self, engine: Engine<Ticket>) -> Option<Moving> {
        let (mut driver, mut timer) = (Driver::new(engine), TaskTimer::new());
        self.handle.set_has_thread(false);
        loop {
            match self.round(&mut driver) {
                Next::Wait(until) => timer.wait(self.handle.notify(), driver.watch(), until).await,
                Next::Move => return Some((self, driver.engine)),
                Next::End => return None,
            }
        }
    }

    fn round(&mut self, driver: &mut Driver<Ticket>) -> Next {
        loop {
            let is_last = driver.engine.has_stopped(Instant::now());
            self.take_messages(&mut driver.engine, is_last);
            let alive = || self.handle.note_turn();
            let until = driver.turn(&alive);
            alive();
            self.report_events(driver);
            self.give_answers(&mut driver.engine);
            if is_last {
                return Next::End;
            } else if driver.must_move() {
                return Next::Move;
            } else if !driver.engine.has_stopped(Instant::now()) {
                return Next::Wait(until);
            }
        }
    }

    fn take_messages(&mut self, engine: &mut Engine<Ticket>, is_last: bool) {
        self.handle.take_messages(&mut self.messages, is_last);
        let now = Instant::now();
        for message in self.messages.drain(..) {
            match message {
                Message::Submit(job) => engine.submit(job, now),
                Message::HalfClose(client) => engine.half_close(client, now),
                Message::Close(client) => engine.close(client, now),
                Message::Reconfigure(config) => engine.reconfigure(*config, now),
                Message::Stop => engine.stop(now),
            }
        }
    }

    fn report_events(&mut self, driver: &mut Driver<Ticket>) {
        let mut events: Vec<BusEvent> = driver.events().collect();
        let is_renamed = self.name != driver.engine.config().name;
        if is_renamed {
            self.name.clone_from(&driver.engine.config().name);
            // Nothing is known yet under the new name.
            events.extend(driver.status().filter(|status| !events.contains(status)).cloned());
        }
        let waiting = driver.engine.waiting();
        if std::mem::replace(&mut self.waiting, waiting) != waiting || is_renamed {
            events.push(BusEvent::Queue(waiting));
        }
        events.iter().for_each(|event| self.telemetry.record(Event::Bus(&self.name, event)));
    }

    fn give_answers(&self, engine: &mut Engine<Ticket>) {
        for (Job { ticket, address, request, .. }, answer) in engine.answers.drain(..) {
            self.telemetry.record(Event::Exchange(Exchange {
                client: &ticket.client,
                unit: ticket.unit,
                part_of: ticket.part_of,
                route: Some((&self.name, address)),
                request: &request,
                answer: &answer,
                refusal: None,
                duration: ticket.asked.elapsed(),
            }));
            // This fails only if the client has gone.
            let _ = ticket.replies.try_send(Reply { number: ticket.number, answer });
        }
    }
}
