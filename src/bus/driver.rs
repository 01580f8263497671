//! Joins the engine to a real link and the real clock.

use std::time::Instant;

use super::engine::{Action, Engine};
use crate::config;
use crate::exchange::BusEvent;
use crate::link::{self, Link, News, Watch};

/// So many reads in a row at most, so that a device that never stops cannot hold up the timers.
const MOST_READS: usize = 32;

pub struct Driver<T> {
    pub engine: Engine<T>,
    link: Box<dyn Link>,
    /// What `link` was made from.
    link_config: config::Link,
    /// The last `Up` or `Down`. A link repeats itself at each try, and the log should not.
    status: Option<BusEvent>,
    news: Vec<News>,
    /// The events that the link has seen or made.
    events: Vec<BusEvent>,
}

impl<T> Driver<T> {
    /// The link opens in [`Self::turn`].
    pub fn new(mut engine: Engine<T>) -> Self {
        let (now, link_config) = (Instant::now(), engine.config().link.clone());
        engine.link_opening(now);
        Self {
            link: link::new(&link_config, now),
            link_config,
            engine,
            status: None,
            news: Vec::new(),
            events: Vec::new(),
        }
    }

    /// `Up` or `Down`, once the first try has shown which.
    pub fn status(&self) -> Option<&BusEvent> {
        self.status.as_ref()
    }

    /// What has happened in the turns since the last call.
    pub fn events(&mut self) -> impl Iterator<Item = BusEvent> {
        self.events.drain(..)
    }

    /// Does all that is due, and says when more will be. `alive` is as for [`Link::send`].
    pub fn turn(&mut self, alive: &dyn Fn()) -> Option<Instant> {
        let mut now = self.listen();
        loop {
            let action = self.engine.poll(now);
            self.show_events();
            match action {
                Action::Transmit(frame, speed) => {
                    let end = self.link.send(&frame, speed, alive, &mut self.news);
                    match end {
                        Some(end) => self.engine.sent_until(end),
                        None => self.engine.not_sent(Instant::now()),
                    }
                    // No reply can be here yet, so the read is saved.
                    if end.is_some() && self.news.is_empty() {
                        continue;
                    }
                }
                Action::Reopen if self.must_move() => {
                    self.status = None;
                    return None;
                }
                Action::Reopen => self.reopen(),
                Action::Wait(until) if self.news.is_empty() => {
                    let wanted = self.engine.waiting() > 0;
                    return until.into_iter().chain(self.link.deadline(wanted)).min();
                }
                Action::Wait(_) => {}
            }
            self.take_news();
            now = self.listen();
        }
    }

    /// What makes a turn due sooner than the last one said.
    pub fn watch(&self) -> Option<Watch<'_>> {
        self.link.watch()
    }

    /// Whether new settings have given the bus a line, or taken it away. This driver's turns are
    /// then over, and the engine needs a new one.
    pub fn must_move(&self) -> bool {
        self.link_config.has_line() != self.engine.config().link.has_line()
    }

    /// Gives the engine what the link has, and returns the time up to which the engine knows all.
    fn listen(&mut self) -> Instant {
        let (mut buffer, mut now) = ([0; 512], Instant::now());
        for _ in 0..MOST_READS {
            // Silence is known only up to a time before the read, and bytes only at one after it.
            // Either way round, a delay of this thread makes a gap longer and never shorter.
            let wanted = self.engine.waiting() > 0;
            let count = self.link.poll(now, wanted, &mut buffer, &mut self.news);
            let has_changed = self.take_news();
            if count > 0 {
                now = Instant::now();
                self.engine.receive(&buffer[..count], now);
            }
            if count > 0 || !has_changed {
                self.engine.settle(now);
                self.show_events();
            }
            // More bytes, or a hang-up behind them, matter at once only to a next request.
            let may_hide_more = count > 0 && self.engine.waiting() > 0;
            if !(self.take_news() || has_changed || may_hide_more) {
                break;
            }
            now = Instant::now();
        }
        now
    }

    fn reopen(&mut self) {
        let config = &self.engine.config().link;
        if *config == self.link_config {
            return self.link.reopen(&mut self.news);
        }
        // A new link opens nothing before its first poll, so the old one has let go by then.
        (self.link, self.link_config) = (link::new(config, Instant::now()), config.clone());
        self.status = None;
        self.news = vec![News::Opening];
    }

    fn show_events(&mut self) {
        for event in self.engine.events.drain(..) {
            self.link.observe(&event, &mut self.news);
            self.events.push(event);
        }
    }

    /// Says whether there was any.
    fn take_news(&mut self) -> bool {
        let any = !self.news.is_empty();
        for news in std::mem::take(&mut self.news) {
            match news {
                News::Opened => self.engine.link_opened(Instant::now()),
                News::Opening => self.engine.link_opening(Instant::now()),
                News::Lost => self.engine.link_lost(Instant::now()),
                News::Event(status @ (BusEvent::Up | BusEvent::Down(..))) => {
                    if self.status.replace(status.clone()).as_ref() != Some(&status) {
                        self.events.push(status);
                    }
                }
                News::Event(event) => self.events.push(event),
            }
            self.show_events();
        }
        any
    }
}
