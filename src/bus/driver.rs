//! Joins an engine to a link and a clock. The simulation runs this same loop, on a [`Host`] of its own.

use std::time::Instant;

use super::engine::{Action, Engine};
use crate::config;
use crate::exchange::BusEvent;
use crate::link::{Host, Link, News, Watch};

/// So many reads in a row at most, so that a device that never stops cannot hold up the timers.
pub const MOST_READS: usize = 32;

/// Notes the last `Up` or `Down` in `status`. A link repeats itself at each try, and the log should not.
pub fn is_repeat(event: &BusEvent, status: &mut Option<BusEvent>) -> bool {
    matches!(event, BusEvent::Up | BusEvent::Down(..))
        && status.replace(event.clone()).as_ref() == Some(event)
}

pub struct Driver<H> {
    host: H,
    link: Box<dyn Link>,
    /// What `link` was made from.
    link_config: config::Link,
    status: Option<BusEvent>,
    news: Vec<News>,
}

impl<H: Host> Driver<H> {
    /// The link opens in [`Self::turn`].
    pub fn new<T>(host: H, engine: &mut Engine<T>) -> Self {
        let link_config = engine.config().link.clone();
        engine.link_opening(host.now());
        Self { link: host.link(&link_config), host, link_config, status: None, news: Vec::new() }
    }

    /// `Up` or `Down`, once the first try has shown which.
    pub fn status(&self) -> Option<&BusEvent> {
        self.status.as_ref()
    }

    /// Does all that is due, and says when more will be. `alive` is as for [`Link::send`].
    pub fn turn<T>(&mut self, engine: &mut Engine<T>, alive: &dyn Fn()) -> Option<Instant> {
        let mut now = self.listen(engine);
        loop {
            let action = engine.poll(now);
            self.give_feedback(engine, now);
            match action {
                Action::Transmit(frame) => {
                    let end = self.link.send(&frame, now, alive, &mut self.news);
                    match end {
                        Some(end) => engine.sent_until(end.max(self.host.now())),
                        None => engine.not_sent(self.host.now()),
                    }
                    // No reply can be here yet, so the read is saved.
                    if end.is_some() && self.news.is_empty() {
                        continue;
                    }
                }
                Action::Reopen if self.must_move(engine) => {
                    self.status = None;
                    return None;
                }
                Action::Reopen => self.reopen(&engine.config().link),
                Action::Wait(until) if self.news.is_empty() => {
                    let wanted = engine.waiting() > 0;
                    return until.into_iter().chain(self.link.deadline(wanted)).min();
                }
                Action::Wait(_) => {}
            }
            self.take_news(engine);
            now = self.listen(engine);
        }
    }

    /// What makes a turn due sooner than the last one said.
    pub fn watch(&self) -> Option<Watch<'_>> {
        self.link.watch()
    }

    /// Whether new settings have given the bus a line, or taken it away. This driver's turns are
    /// then over, and the engine needs a new one.
    pub fn must_move<T>(&self, engine: &Engine<T>) -> bool {
        self.link_config.medium().has_line() != engine.config().link.medium().has_line()
    }

    /// Gives the engine what the link has, and returns the time up to which the engine knows all.
    fn listen<T>(&mut self, engine: &mut Engine<T>) -> Instant {
        let (mut buffer, mut now) = ([0; 512], self.host.now());
        for _ in 0..MOST_READS {
            // Silence is known only up to a time before the read, and bytes only at one after it.
            // Either way round, a delay of this thread makes a gap longer and never shorter.
            let count = self.link.poll(now, engine.waiting() > 0, &mut buffer, &mut self.news);
            let has_changed = self.take_news(engine);
            if count > 0 {
                now = self.host.now();
                engine.receive(&buffer[..count], now);
            }
            if count > 0 || !has_changed {
                engine.settle(now);
                self.give_feedback(engine, now);
            }
            // More bytes, or a hang-up behind them, matter at once only to a next request.
            let may_hide_more = count > 0 && engine.waiting() > 0;
            if !(self.take_news(engine) || has_changed || may_hide_more) {
                break;
            }
            now = self.host.now();
        }
        now
    }

    fn reopen(&mut self, config: &config::Link) {
        if *config == self.link_config {
            return self.link.reopen(&mut self.news);
        }
        // A new link opens nothing before its first poll, so the old one has let go by then.
        (self.link, self.link_config) = (self.host.link(config), config.clone());
        self.status = None;
        self.news = vec![News::Opening];
    }

    fn give_feedback<T>(&mut self, engine: &mut Engine<T>, now: Instant) {
        for feedback in engine.feedback.drain(..) {
            self.link.hear(feedback, now, &mut self.news);
        }
    }

    /// Says whether there was any.
    fn take_news<T>(&mut self, engine: &mut Engine<T>) -> bool {
        let any = !self.news.is_empty();
        for news in self.news.drain(..) {
            match news {
                News::Opened => engine.link_opened(self.host.now()),
                News::Opening => engine.link_opening(self.host.now()),
                News::Lost => engine.link_lost(self.host.now()),
                News::Event(event) if is_repeat(&event, &mut self.status) => {}
                News::Event(event) => engine.events.push(event),
            }
        }
        any
    }
}
