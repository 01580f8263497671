//! Runs a bus: takes its messages, turns its driver, and reports what comes of that.
//!
//! A bus with a line has a thread of its own, so that neither clients nor other buses delay its
//! gaps. A `tcp://` bus has no line to time and never blocks, so it is a task beside its clients.
//! That spares each transaction two changes of thread. A reload can move a bus from one to the other.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::task::yield_now;
use tokio::time::timeout;

use super::driver::Driver;
use super::engine::Engine;
use super::handle::{Handle, Order, Reply, Ticket};
use super::{Answer, Job, listening};
use crate::config;
use crate::exchange::{BusEvent, Exchange, Refusal};
use crate::link::{System, TaskTimer, Timer};
use crate::telemetry::{Deferred, Telemetry};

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
    engine: Engine<Ticket>,
    handle: Handle,
    telemetry: Arc<Telemetry>,
    /// The bus's name and the length of its queue, as last reported.
    name: Arc<str>,
    waiting: usize,
    messages: Vec<Order>,
}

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
    if config.listen_only {
        let (name, handle) = (config.name.clone(), handle.clone());
        on_thread(&name, move || listening::run(&handle, config, &telemetry)).await?;
    } else {
        master(handle.clone(), config, telemetry).await?;
    }
    handle.announce_closed();
    Ok(())
}

async fn master(
    handle: Handle,
    config: config::Bus,
    telemetry: Arc<Telemetry>,
) -> Result<(), Death> {
    let (name, engine) = (config.name.as_str().into(), Engine::new(config, Instant::now()));
    let mut moving = Some(Worker { engine, handle, telemetry, name, waiting: 0, messages: vec![] });
    while let Some(worker) = moving {
        moving = if worker.engine.config().link.medium().has_line() {
            on_thread(&worker.name.clone(), move || worker.run_on_thread()).await?
        } else {
            worker.run_as_task().await
        };
    }
    Ok(())
}

async fn on_thread<T: Send + 'static>(
    bus: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Death> {
    let (sender, result) = oneshot::channel();
    std::thread::Builder::new()
        .name(format!("bus {bus}"))
        .spawn(move || drop(sender.send(work())))
        .map_err(Death::NoThread)?;
    result.await.map_err(|_| Death::Panicked)
}

/// The two ways of running return the worker if it is to move to the other.
impl Worker {
    fn run_on_thread(mut self) -> Option<Self> {
        let (mut driver, mut timer) =
            (Driver::new(System, &mut self.engine), Timer::for_this_thread());
        self.handle.set_has_thread(true);
        loop {
            let next = self.round(&mut driver);
            self.give_answers();
            self.telemetry.catch_up();
            match next {
                Next::Wait(until) => timer.wait(self.handle.waker(), driver.watch(), until),
                Next::Move => return Some(self),
                Next::End => return None,
            }
        }
    }

    async fn run_as_task(mut self) -> Option<Self> {
        let (mut driver, mut timer) = (Driver::new(System, &mut self.engine), TaskTimer::new());
        self.handle.set_has_thread(false);
        loop {
            let next = self.round(&mut driver);
            if !self.engine.answers.is_empty() {
                self.give_answers();
                // The clients' tasks send the replies first.
                yield_now().await;
            }
            self.telemetry.catch_up();
            match next {
                Next::Wait(until) => timer.wait(self.handle.notify(), driver.watch(), until).await,
                Next::Move => return Some(self),
                Next::End => return None,
            }
        }
    }

    fn round(&mut self, driver: &mut Driver<System>) -> Next {
        loop {
            let is_last = self.engine.has_stopped(Instant::now());
            self.take_messages(is_last);
            let alive = || self.handle.note_turn();
            let until = driver.turn(&mut self.engine, &alive);
            alive();
            self.report_events(driver);
            if is_last {
                return Next::End;
            } else if driver.must_move(&self.engine) {
                return Next::Move;
            } else if !self.engine.has_stopped(Instant::now()) {
                return Next::Wait(until);
            }
        }
    }

    fn take_messages(&mut self, is_last: bool) {
        self.handle.take_messages(&mut self.messages, is_last);
        let (engine, now) = (&mut self.engine, Instant::now());
        for message in self.messages.drain(..) {
            match message {
                Order::Submit(job) => engine.submit(job, now),
                Order::HalfClose(client) => engine.half_close(client, now),
                Order::Close(client) => engine.close(client, now),
                Order::Reconfigure(config, at) => engine.reconfigure(*config, at),
                Order::Stop => engine.stop(now),
            }
        }
    }

    fn report_events(&mut self, driver: &Driver<System>) {
        let (is_renamed, waiting) =
            (*self.name != *self.engine.config().name, self.engine.waiting());
        if is_renamed {
            self.name = self.engine.config().name.as_str().into();
            // Nothing is known yet under the new name.
            let status = driver.status().filter(|status| !self.engine.events.contains(status));
            self.engine.events.extend(status.cloned());
        }
        if std::mem::replace(&mut self.waiting, waiting) != waiting || is_renamed {
            self.engine.events.push(BusEvent::Queue(waiting));
        }
        let events = self.engine.events.drain(..);
        self.telemetry.defer(events.map(|event| Deferred::Bus(self.name.clone(), event)));
    }

    fn give_answers(&mut self) {
        for (job, answer) in self.engine.answers.drain(..) {
            give_answer(&self.telemetry, &self.name, job, answer, None);
        }
    }
}

/// [`Telemetry::catch_up`] must follow.
pub(super) fn give_answer(
    telemetry: &Telemetry,
    bus: &Arc<str>,
    Job { ticket, address, request, .. }: Job<Ticket>,
    answer: Answer,
    refusal: Option<Refusal>,
) {
    let Ticket { client, unit, part_of, asked, number, replies } = ticket;
    let (reply, duration) = (Reply { number, answer: answer.clone() }, asked.elapsed());
    let route = Some((bus.clone(), address));
    let exchange = Exchange { client, unit, part_of, route, request, answer, refusal, duration };
    telemetry.defer([Deferred::Exchange(exchange)]);
    // This fails only if the client has gone.
    let _ = replies.try_send(reply.into());
}

#[cfg(test)]
mod tests {
    use tokio::sync::mpsc;

    use super::*;
    use crate::exchange::{Client, Outcome, Peer};

    #[tokio::test]
    async fn a_request_that_follows_a_reload_is_for_the_new_link_however_late_the_bus_hears_of_it()
    {
        let bus = |device: &str| {
            let text = format!("[bus.main]\ndevice = \"/missing/{device}\"");
            config::parse_bytes(text.as_bytes()).unwrap().buses.remove(0)
        };
        let (old, new) = (bus("old"), bus("new"));
        let (handle, (replies, mut answered)) = (Handle::new().unwrap(), mpsc::channel(1));
        let (address, profile) = (Peer::Serial("master".into()), new.defaults.clone());
        let client = Arc::new(Client { id: 1, listener: "main".into(), address, role: None });

        handle.reconfigure(new);
        let asked = Instant::now();
        assert!(handle.submit(Job {
            ticket: Ticket { client, unit: 1, part_of: None, asked, number: 1, replies },
            client: 1,
            priority: config::Priority::Normal,
            address: 1,
            request: vec![3, 0, 0, 0, 1].into(),
            profile,
            received: asked,
            not_after: None,
        }));
        let serving = run(handle.clone(), old, Arc::new(Telemetry::new().unwrap()), Vec::new());
        let (ended, reply) = tokio::join!(serving, async {
            let reply = answered.recv().await.unwrap();
            handle.stop();
            reply
        });
        assert!(ended.is_ok());
        assert_eq!(reply.answer.outcome, Outcome::Down, "it was not tried on the new port");
    }
}
