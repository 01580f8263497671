//! Joins the engine to a real port and the real clock.

use std::path::Path;
use std::time::{Duration, Instant};

use super::engine::{Action, Engine};
use crate::config;
use crate::exchange::{BusEvent, Fault};
use crate::link::serial::{self, Cause, Port};
use crate::link::{Timer, Waker};

pub struct Driver<T> {
    pub engine: Engine<T>,
    port: Option<Port>,
    /// Why the port is closed, and when to try it again.
    trouble: Option<serial::Error>,
    reopen_at: Instant,
    timer: Timer,
    /// The last one that was logged, so that reopening the port does not repeat it.
    priority_warning: Option<String>,
}

impl<T> Driver<T> {
    /// Tries to open the port, and goes on trying in [`Self::turn`].
    pub fn new(config: config::Bus) -> Self {
        let now = Instant::now();
        let (engine, timer) = (Engine::new(config, now), Timer::for_this_thread());
        let mut driver = Self {
            engine,
            port: None,
            trouble: None,
            reopen_at: now,
            timer,
            priority_warning: None,
        };
        driver.open();
        driver
    }

    pub fn trouble(&self) -> Option<&serial::Error> {
        self.trouble.as_ref()
    }

    /// Does all that is due, and says when more will be. `alive` is as for [`Port::send`].
    pub fn turn(&mut self, alive: &dyn Fn()) -> Option<Instant> {
        loop {
            if self.port.is_none() && self.reopen_at <= Instant::now() {
                self.open();
            }
            match self.step(alive) {
                Ok(Action::Wait(until)) => {
                    self.count_uart_errors();
                    let port = self.port.as_ref().map_or(Some(self.reopen_at), Port::deadline);
                    return until.into_iter().chain(port).min();
                }
                Ok(Action::Reopen) => {
                    self.port = None;
                    self.open();
                }
                Ok(_) => {}
                Err(error) => self.lose(error),
            }
        }
    }

    /// Sleeps until `until`, bytes on the port, or the waker.
    pub fn wait(&mut self, waker: &Waker, until: Option<Instant>) {
        self.timer.wait(waker, self.port.as_ref(), until);
    }

    fn step(&mut self, alive: &dyn Fn()) -> Result<Action, serial::Error> {
        let Some(port) = &mut self.port else {
            return Ok(self.engine.poll(Instant::now()));
        };
        port.follow_up(Instant::now())?;
        // Silence is known only up to a time before the read, and bytes only at one after it.
        // Either way round, a delay of this thread makes a gap longer and never shorter.
        let mut now = Instant::now();
        let mut buffer = [0; 512];
        let bytes = port.read(&mut buffer)?;
        if !bytes.is_empty() {
            now = Instant::now();
            self.engine.receive(bytes, now);
        } else if port.deadline().is_some_and(|due| due <= now) {
            return Ok(Action::Wait(Some(now)));
        }
        let action = self.engine.poll(now);
        match action {
            Action::Transmit(ref frame, speed) => {
                match if speed == port.speed() { Ok(()) } else { port.set_speed(speed) } {
                    Ok(()) => self.engine.sent_until(port.send(frame, alive)?),
                    Err(error @ serial::Error { cause: Cause::Speed { .. }, .. }) => {
                        self.engine.not_sent(now);
                        self.engine.events.push(BusEvent::SpeedRefused(error.to_string()));
                    }
                    Err(error) => return Err(error),
                }
            }
            Action::Reopen | Action::Wait(_) => {}
        }
        Ok(action)
    }

    fn open(&mut self) {
        let Some(config) = self.engine.config().link.serial() else {
            let device = self.engine.config().link.to_string().into();
            return self.lose(serial::Error {
                device,
                cause: Cause::Other("it is on the network".to_owned()),
            });
        };
        match Port::open(config) {
            Ok(port) => {
                let sharers = if port.is_pty() {
                    Vec::new()
                } else {
                    serial::holders(Path::new("/"), &config.device)
                };
                let shared = sharers.iter().map(|holder| BusEvent::Shared(holder.to_string()));
                self.engine.events.extend([BusEvent::Up].into_iter().chain(shared));
                let logged = std::mem::replace(&mut self.priority_warning, port.priority_warning());
                if let (None, Some(warning)) = (logged, &self.priority_warning) {
                    tracing::warn!(bus = %self.engine.config().name, "{warning}");
                }
                (self.port, self.trouble) = (Some(port), None);
                self.engine.link_opened(Instant::now());
            }
            Err(error) => self.lose(error),
        }
    }

    fn lose(&mut self, error: serial::Error) {
        self.port = None;
        let now = Instant::now();
        self.reopen_at = now
            + match error.cause {
                // Each try toggles the port's signals, and the driver will not change its mind soon.
                Cause::Speed { .. } | Cause::Direction(_) => Duration::from_secs(10),
                // Each try searches all processes for the holder.
                Cause::Held(_) => Duration::from_millis(750),
                _ => Duration::from_millis(250),
            };
        if self.trouble.as_ref() != Some(&error) {
            self.engine
                .events
                .push(BusEvent::Down(error.to_string(), crate::exchange::Outage::Port));
            self.trouble = Some(error);
            self.engine.link_lost(now);
        }
    }

    /// A bad character always shows as some fault too, so the driver is asked only then.
    fn count_uart_errors(&mut self) {
        let events = &mut self.engine.events;
        let faulty = events.iter().any(|event| matches!(event, BusEvent::Fault { .. }));
        let Some(new) = self.port.as_mut().filter(|_| faulty).map(Port::new_errors) else { return };
        for (kind, count) in [
            (Fault::Framing, new.framing),
            (Fault::Parity, new.parity),
            (Fault::Overrun, new.overrun),
        ] {
            events.extend((count > 0).then_some(BusEvent::Fault { address: None, kind, count }));
        }
    }
}
