//! The virtual clock, port and network on which the real driver and the real TCP link run.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::ms;
use crate::config;
use crate::exchange::{BusEvent, Outage};
use crate::link::tcp::{Cause, Sockets, TcpLink};
use crate::link::{Feedback, Host, Link, News, Outgoing, Watch};
use crate::protocol::timing::Speed;

pub const HANDSHAKE: Duration = ms(20);

/// What the gateway's side and the [`World`](super::world::World) share.
pub struct Shared {
    pub now: Instant,
    /// The port is there, or the device takes connections.
    pub is_plugged: bool,
    /// The gateway has the port or a connection open, since then.
    pub opened: Option<Instant>,
    pub opens: u32,
    /// How often the gateway has closed one that worked.
    pub closes: u32,
    /// The device has ended the connection.
    pub has_hung_up: bool,
    /// The device acknowledges nothing.
    pub is_clogged: bool,
    /// A rate that the port cannot do.
    pub impossible_baud: u32,
    pub received: VecDeque<u8>,
    /// With its speed, if a port sent it.
    pub sent: Option<(Bytes, Option<Speed>)>,
    dialled: Instant,
}

#[derive(Clone)]
pub struct Virtual(pub Rc<RefCell<Shared>>);

impl Virtual {
    pub fn new(now: Instant) -> Self {
        Self(Rc::new(RefCell::new(Shared {
            now,
            is_plugged: true,
            opened: None,
            opens: 0,
            closes: 0,
            has_hung_up: false,
            is_clogged: false,
            impossible_baud: 0,
            received: VecDeque::new(),
            sent: None,
            dialled: now,
        })))
    }
}

impl Shared {
    fn open(&mut self) {
        (self.opened, self.has_hung_up, self.is_clogged) = (Some(self.now), false, false);
        self.opens += 1;
    }

    fn close(&mut self) {
        self.closes += u32::from(self.opened.take().is_some() && !self.has_hung_up);
        self.received.clear();
    }

    fn read(&mut self, buffer: &mut [u8]) -> usize {
        let count = buffer.len().min(self.received.len());
        buffer.iter_mut().zip(self.received.drain(..count)).for_each(|(to, from)| *to = from);
        count
    }

    fn write(&mut self, frame: &[u8], speed: Option<Speed>) {
        assert!(self.opened.is_some(), "sent without a link");
        let last = self.sent.replace((Bytes::copy_from_slice(frame), speed));
        assert!(last.is_none(), "two frames at once");
    }
}

impl Host for Virtual {
    fn now(&self) -> Instant {
        self.0.borrow().now
    }

    fn link(&self, config: &config::Link) -> Box<dyn Link> {
        self.0.borrow_mut().close();
        match config {
            config::Link::Serial(_) => Box::new(Port { host: self.clone(), is_known_lost: false }),
            config::Link::Network(network) => Box::new(TcpLink::new(network.clone(), self.clone())),
        }
    }
}

impl Sockets for Virtual {
    fn dial(&mut self, now: Instant) {
        self.0.borrow_mut().dialled = now;
    }

    fn dialled(&mut self, now: Instant) -> Option<Result<Instant, Cause>> {
        let is_done = self.dial_deadline() <= now;
        let mut shared = self.0.borrow_mut();
        is_done.then(|| {
            shared.is_plugged.then(|| shared.open()).map(|()| shared.dialled).ok_or(Cause::Refused)
        })
    }

    fn dial_deadline(&self) -> Instant {
        self.0.borrow().dialled + HANDSHAKE
    }

    fn receive(&mut self, buffer: &mut [u8]) -> Option<usize> {
        let mut shared = self.0.borrow_mut();
        Some(shared.read(buffer)).filter(|count| *count > 0 || !shared.has_hung_up)
    }

    fn send(&mut self, frame: &[u8]) -> bool {
        self.0.borrow_mut().write(frame, None);
        true
    }

    fn has_delivered(&self) -> bool {
        !self.0.borrow().is_clogged
    }

    fn close(&mut self, _: bool) {
        self.0.borrow_mut().close();
    }

    fn watch(&self) -> Option<Watch<'_>> {
        None
    }
}

/// A serial port that opens as soon as it is there.
struct Port {
    host: Virtual,
    is_known_lost: bool,
}

impl Link for Port {
    fn poll(&mut self, _: Instant, _: bool, buffer: &mut [u8], news: &mut Vec<News>) -> usize {
        let mut shared = self.host.0.borrow_mut();
        if shared.opened.is_some() && shared.has_hung_up
            || !shared.is_plugged && !self.is_known_lost
        {
            shared.close();
            self.is_known_lost = true;
            news.extend([
                News::Event(BusEvent::Down("unplugged".into(), Outage::Port)),
                News::Lost,
            ]);
        } else if shared.opened.is_none() && shared.is_plugged {
            shared.open();
            self.is_known_lost = false;
            news.extend([News::Event(BusEvent::Up), News::Opened]);
        }
        shared.read(buffer)
    }

    fn send(
        &mut self,
        frame: &Outgoing,
        now: Instant,
        _: &dyn Fn(),
        _: &mut Vec<News>,
    ) -> Option<Instant> {
        let mut shared = self.host.0.borrow_mut();
        (frame.speed.baud != shared.impossible_baud).then(|| {
            shared.write(&frame.bytes, Some(frame.speed));
            now + frame.speed.wire_time(frame.bytes.len())
        })
    }

    fn reopen(&mut self, _: &mut Vec<News>) {
        self.host.0.borrow_mut().close();
    }

    fn hear(&mut self, _: Feedback, _: Instant, _: &mut Vec<News>) {}

    fn deadline(&self, _: bool) -> Option<Instant> {
        None
    }

    fn watch(&self) -> Option<Watch<'_>> {
        None
    }
}
