//! Joins a responder to a real port and the real clock, on a thread of its own.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::mpsc;

use super::responder::{Instruction, Notice, Responder};
use crate::config::SerialListener;
use crate::link::serial::{self, Port, PortFault};
use crate::link::{Timer, Waker, Watch};
use crate::sync::lock;

/// The longest that the port's last user is expected to keep it after a reload.
const HANDOVER: Duration = Duration::from_secs(3);
/// Short beside any timeout of a master.
const HANDOVER_RETRY: Duration = Duration::from_millis(20);

pub enum PortNews {
    /// The port is open, or why it is not.
    Port(Result<(), String>),
    Notice(Notice),
}

struct PortChannel {
    /// No more than a client may have outstanding.
    answers: Mutex<Vec<(u16, Option<Bytes>)>>,
    stop: AtomicBool,
    waker: Waker,
}

/// Dropping it stops the thread too.
pub struct Thread(Arc<PortChannel>);

impl Thread {
    /// The reports end when the thread has closed its port for good.
    pub fn start(
        name: &str,
        config: SerialListener,
        handed_over: bool,
    ) -> io::Result<(Self, mpsc::Receiver<PortNews>)> {
        let (answers, stop) = Default::default();
        let shared = Arc::new(PortChannel { answers, stop, waker: Waker::new()? });
        let (reports, receiver) = mpsc::channel(16);
        let (thread, name) = (Self(shared.clone()), name.to_owned());
        let handover_until = Instant::now() + if handed_over { HANDOVER } else { Duration::ZERO };
        std::thread::Builder::new().name(format!("listener {name}")).spawn(move || {
            let timer = Timer::for_this_thread();
            PortLoop { name, config, shared, reports, timer }.run(handover_until);
        })?;
        Ok((thread, receiver))
    }

    pub fn answer(&self, number: u16, reply: Option<Bytes>) {
        lock(&self.0.answers).push((number, reply));
        self.0.waker.wake();
    }

    pub fn stop(&self) {
        self.0.stop.store(true, Relaxed);
        self.0.waker.wake();
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.stop();
    }
}

struct PortLoop {
    name: String,
    config: SerialListener,
    shared: Arc<PortChannel>,
    reports: mpsc::Sender<PortNews>,
    timer: Timer,
}

impl PortLoop {
    fn run(&mut self, handover_until: Instant) {
        // The numbers go on, so that an answer from before the port was lost fits no new request.
        let (mut trouble, mut has_warned, mut number) = (None, false, 0);
        while !self.is_stopping() {
            let served = Port::open(&self.config.port).and_then(|port| {
                if let Some(warning) = port.priority_warning().filter(|_| !has_warned) {
                    tracing::warn!(listener = self.name, "{warning}");
                    has_warned = true;
                }
                trouble = None;
                self.report(PortNews::Port(Ok(())));
                let mut responder = Responder::new(self.config.clone(), number, Instant::now());
                let served = self.serve(port, &mut responder);
                number = responder.number;
                served
            });
            let Err(error) = served else { return };
            let now = Instant::now();
            let is_ours = matches!(&error.cause, PortFault::Held(others) if others.is_empty());
            if is_ours && now < handover_until {
                self.sleep_until(now + HANDOVER_RETRY);
                continue;
            }
            let retry_at = now + error.cause.retry_after();
            if trouble.as_ref() != Some(&error) {
                self.report(PortNews::Port(Err(error.to_string())));
                trouble = Some(error);
            }
            self.sleep_until(retry_at);
        }
    }

    fn serve(&mut self, mut port: Port, responder: &mut Responder) -> Result<(), serial::Error> {
        let mut buffer = [0; 512];
        loop {
            // Silence is known only up to a time before the read, and bytes only at one after it.
            let mut now = Instant::now();
            for (number, reply) in std::mem::take(&mut *lock(&self.shared.answers)) {
                responder.answer(number, reply);
            }
            if self.is_stopping() {
                responder.stop(now);
            }
            port.follow_up(now)?;
            let bytes = port.read(&mut buffer)?;
            if !bytes.is_empty() {
                now = Instant::now();
                responder.receive(bytes, now);
            }
            match responder.poll(now) {
                Instruction::Transmit(frame) => responder.sent(port.send(&frame, &|| ())?),
                // The master stays a client, and what is known of the echo still holds.
                Instruction::Reopen => {
                    tracing::debug!(
                        listener = self.name,
                        "reopening the port after a long silence"
                    );
                    drop(port);
                    port = Port::open(&self.config.port)?;
                }
                Instruction::Wait(until) => {
                    responder.notices.drain(..).for_each(|it| self.report(PortNews::Notice(it)));
                    if responder.has_stopped(now) {
                        return Ok(());
                    }
                    let until = port.deadline().map_or(until, |due| due.min(until));
                    let readable = Watch::Readable(port.as_fd());
                    self.timer.wait(&self.shared.waker, Some(readable), Some(until));
                }
            }
        }
    }

    fn sleep_until(&mut self, until: Instant) {
        while Instant::now() < until && !self.is_stopping() {
            self.timer.wait(&self.shared.waker, None, Some(until));
        }
    }

    fn is_stopping(&self) -> bool {
        self.shared.stop.load(Relaxed)
    }

    fn report(&self, report: PortNews) {
        // This fails only once the thread has been told to stop.
        let _ = self.reports.blocking_send(report);
    }
}
