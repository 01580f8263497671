//! A serial port as a bus's link: kept open, and at the speed that each frame needs.

use std::os::fd::AsFd;
use std::path::Path;
use std::time::Instant;

use super::{Error, Port, PortFault, holders};
use crate::config;
use crate::exchange::{BusEvent, Fault, Outage};
use crate::link::{Feedback, Link, News, Outgoing, Watch};
use crate::protocol::timing::Speed;

enum PortState {
    Open(Port),
    Closed { retry_at: Instant },
}

pub struct SerialLink {
    config: config::Port,
    state: PortState,
    /// The slaves' own speeds that the driver has refused since the port was opened.
    refused_speeds: Vec<Speed>,
    /// The last one that was logged, so that reopening the port does not repeat it.
    priority_warning: Option<String>,
}

impl SerialLink {
    pub fn new(config: config::Port, now: Instant) -> Self {
        let state = PortState::Closed { retry_at: now };
        Self { config, state, refused_speeds: Vec::new(), priority_warning: None }
    }

    fn open(&mut self, news: &mut Vec<News>) {
        let port = match Port::open(&self.config) {
            Ok(port) => port,
            Err(error) => return self.lose(error, news),
        };
        let sharers =
            if port.is_pty() { Vec::new() } else { holders(Path::new("/"), &self.config.device) };
        news.extend([News::Event(BusEvent::Up), News::Opened]);
        news.extend(sharers.iter().map(|it| News::Event(BusEvent::Shared(it.to_string()))));
        let logged = std::mem::replace(&mut self.priority_warning, port.priority_warning());
        if let (None, Some(warning)) = (logged, &self.priority_warning) {
            tracing::warn!("{warning}");
        }
        self.refused_speeds.clear();
        self.state = PortState::Open(port);
    }

    fn lose(&mut self, error: Error, news: &mut Vec<News>) {
        let is_held = matches!(error.cause, PortFault::Held(_));
        let outage = if is_held { Outage::Held } else { Outage::Port };
        self.state = PortState::Closed { retry_at: Instant::now() + error.cause.retry_after() };
        news.extend([News::Event(BusEvent::Down(error.to_string(), outage)), News::Lost]);
    }
}

impl Link for SerialLink {
    fn poll(&mut self, now: Instant, _: bool, buffer: &mut [u8], news: &mut Vec<News>) -> usize {
        match &mut self.state {
            PortState::Open(port) => match port.follow_up(now).and_then(|()| port.read(buffer)) {
                Ok(bytes) => return bytes.len(),
                Err(error) => self.lose(error, news),
            },
            PortState::Closed { retry_at } if *retry_at <= now => self.open(news),
            PortState::Closed { .. } => {}
        }
        0
    }

    fn send(
        &mut self,
        &Outgoing { ref bytes, speed, .. }: &Outgoing,
        _: Instant,
        alive: &dyn Fn(),
        news: &mut Vec<News>,
    ) -> Option<Instant> {
        let PortState::Open(port) = &mut self.state else { return None };
        if self.refused_speeds.contains(&speed) {
            return None;
        }
        let switched = if port.speed() == speed { Ok(()) } else { port.set_speed(speed) };
        match switched.and_then(|()| port.send(bytes, alive)) {
            Ok(end) => Some(end),
            Err(error @ Error { cause: PortFault::Speed { .. }, .. }) => {
                self.refused_speeds.push(speed);
                news.push(News::Event(BusEvent::SpeedRefused(error.to_string())));
                None
            }
            Err(error) => {
                self.lose(error, news);
                Some(Instant::now())
            }
        }
    }

    fn reopen(&mut self, news: &mut Vec<News>) {
        self.state = PortState::Closed { retry_at: Instant::now() };
        self.open(news);
    }

    /// A bad character always shows as some trouble too, so the driver is asked only then.
    fn hear(&mut self, feedback: Feedback, _: Instant, news: &mut Vec<News>) {
        let (Feedback::Trouble, PortState::Open(port)) = (feedback, &mut self.state) else {
            return;
        };
        let new = port.new_errors();
        for (kind, count) in [
            (Fault::Framing, new.framing),
            (Fault::Parity, new.parity),
            (Fault::Overrun, new.overrun),
        ] {
            let fault = BusEvent::Fault { address: None, kind, count };
            news.extend((count > 0).then_some(News::Event(fault)));
        }
    }

    fn deadline(&self, _: bool) -> Option<Instant> {
        match &self.state {
            PortState::Open(port) => port.deadline(),
            PortState::Closed { retry_at } => Some(*retry_at),
        }
    }

    fn watch(&self) -> Option<Watch<'_>> {
        let PortState::Open(port) = &self.state else { return None };
        Some(Watch::Readable(port.as_fd()))
    }
}
