//! A bus on a thread of its own, so that neither clients nor other buses delay its timing.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::driver::Driver;
use super::{Answer, ClientId, Job};
use crate::config;
use crate::exchange::{BusEvent, Client, Event, Exchange};
use crate::link::Waker;
use crate::sync::lock;
use crate::telemetry::Telemetry;

/// The longest that a new bus waits for stopped ones to close their ports.
const HANDOVER: Duration = Duration::from_secs(3);

/// Who asked, and where the reply goes.
#[derive(Debug)]
pub struct Ticket {
    pub client: Arc<Client>,
    pub unit: u8,
    /// As in an [`Exchange`].
    pub part_of: Option<u8>,
    /// When the client asked, which can be before the bus was.
    pub asked: Instant,
    /// Comes back in the [`Reply`].
    pub number: u64,
    /// Must have room for every request that the client has outstanding.
    pub replies: mpsc::Sender<Reply>,
}

#[derive(Debug)]
pub struct Reply {
    pub number: u64,
    pub answer: Answer,
}

enum Message {
    Submit(Job<Ticket>),
    HalfClose(ClientId),
    Close(ClientId),
    Reconfigure(Box<config::Bus>),
    Stop,
}

struct Shared {
    /// Bounded by the clients' outstanding requests. `None` once the thread takes no more.
    inbox: Mutex<Option<Vec<Message>>>,
    waker: Waker,
    turned: AtomicBool,
    /// Whether the thread has given up its port for good, and the news of that.
    closed: (Mutex<bool>, Condvar),
}

impl Shared {
    fn inbox(&self) -> std::sync::MutexGuard<'_, Option<Vec<Message>>> {
        lock(&self.inbox)
    }

    fn announce_closed(&self) {
        *lock(&self.closed.0) = true;
        self.closed.1.notify_all();
    }

    fn await_closed(&self, limit: Instant) {
        let closed = lock(&self.closed.0);
        let left = limit.saturating_duration_since(Instant::now());
        drop(self.closed.1.wait_timeout_while(closed, left, |closed| !*closed));
    }
}

#[derive(Clone)]
pub struct Handle(Arc<Shared>);

impl Handle {
    /// `running` is dropped when the thread ends, by [`Self::stop`] or by a panic.
    /// One of the `stopped` buses may still have the port, under another name, so they close first.
    pub fn start(
        config: config::Bus,
        telemetry: Arc<Telemetry>,
        running: impl Send + 'static,
        stopped: Vec<Self>,
    ) -> io::Result<Self> {
        let inbox = Mutex::new(Some(Vec::new()));
        let (waker, closed) = (Waker::new()?, Default::default());
        let handle = Self(Arc::new(Shared { inbox, waker, turned: true.into(), closed }));
        let shared = handle.0.clone();
        std::thread::Builder::new().name(format!("bus {}", config.name)).spawn(move || {
            let _running = running;
            let limit = Instant::now() + HANDOVER;
            stopped.into_iter().for_each(|bus| bus.0.await_closed(limit));
            run(config, &shared, &telemetry);
            shared.announce_closed();
        })?;
        Ok(handle)
    }

    /// Returns `false` if the bus has stopped. Otherwise the job will get its reply.
    #[must_use]
    pub fn submit(&self, job: Job<Ticket>) -> bool {
        self.send(Message::Submit(job))
    }

    pub fn half_close(&self, client: ClientId) {
        self.send(Message::HalfClose(client));
    }

    /// Must follow a client's last job, to free what the bus keeps about it.
    pub fn close(&self, client: ClientId) {
        self.send(Message::Close(client));
    }

    pub fn reconfigure(&self, config: config::Bus) {
        self.send(Message::Reconfigure(config.into()));
    }

    /// Finishes the transaction on the line, answers what is queued, and closes the port.
    pub fn stop(&self) {
        self.send(Message::Stop);
    }

    /// Whether the thread has gone round its loop since the last call, which wakes it for that.
    pub fn has_turned(&self) -> bool {
        let turned = self.0.turned.swap(false, Relaxed);
        self.0.waker.wake();
        turned
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    fn send(&self, message: Message) -> bool {
        let waiting = self.0.inbox().as_mut().map(|inbox| {
            inbox.push(message);
            inbox.len()
        });
        if waiting == Some(1) {
            self.0.waker.wake();
        }
        waiting.is_some()
    }
}

fn run(config: config::Bus, shared: &Shared, telemetry: &Telemetry) {
    let mut name = config.name.clone();
    let mut driver = Driver::new(config);
    let (mut messages, mut waiting) = (Vec::new(), 0);
    loop {
        let last_round = driver.engine.has_stopped(Instant::now());
        match &mut *shared.inbox() {
            inbox if last_round => messages = inbox.take().unwrap_or_default(),
            inbox => inbox.iter_mut().for_each(|inbox| std::mem::swap(inbox, &mut messages)),
        }
        let (engine, now) = (&mut driver.engine, Instant::now());
        for message in messages.drain(..) {
            match message {
                Message::Submit(job) => engine.submit(job, now),
                Message::HalfClose(client) => engine.half_close(client, now),
                Message::Close(client) => engine.close(client),
                Message::Reconfigure(config) => engine.reconfigure(*config, now),
                Message::Stop => engine.stop(now),
            }
        }
        let alive = || shared.turned.store(true, Relaxed);
        let until = driver.turn(&alive);
        alive();

        let mut events: Vec<BusEvent> = driver.events().collect();
        let is_renamed = name != driver.engine.config().name;
        if is_renamed {
            name.clone_from(&driver.engine.config().name);
            // Nothing is known yet under the new name.
            events.extend(driver.status().filter(|status| !events.contains(status)).cloned());
        }
        let engine = &mut driver.engine;
        if std::mem::replace(&mut waiting, engine.waiting()) != waiting || is_renamed {
            events.push(BusEvent::Queue(waiting));
        }
        events.iter().for_each(|event| telemetry.record(Event::Bus(&name, event)));
        for (Job { ticket, address, request, .. }, answer) in engine.answers.drain(..) {
            telemetry.record(Event::Exchange(Exchange {
                client: &ticket.client,
                unit: ticket.unit,
                part_of: ticket.part_of,
                route: Some((&name, address)),
                request: &request,
                answer: &answer,
                refusal: None,
                duration: ticket.asked.elapsed(),
            }));
            // This fails only if the client has gone.
            let _ = ticket.replies.try_send(Reply { number: ticket.number, answer });
        }
        if last_round {
            return;
        }
        if !driver.engine.has_stopped(Instant::now()) {
            driver.wait(&shared.waker, until);
        }
    }
}
