//! Joins an overhearer to a tap and the clock, for a listen-only bus and for [`survey`].

use std::time::{Duration, Instant};

use super::driver::{MOST_READS, is_repeat};
use crate::config;
use crate::exchange::{BusEvent, Hearing, LineCounts, Outage};
use crate::link::{News, System, Tap, Timer, Waker, Watch};
use crate::overhear::Overhearer;

pub struct TappedLine {
    pub overhearer: Overhearer,
    tap: Tap,
    status: Option<BusEvent>,
}

impl TappedLine {
    pub fn new(config: config::Bus) -> Self {
        let tap = Tap::new(&System, &config.link);
        Self { overhearer: Overhearer::new(config), tap, status: None }
    }

    /// `Up` or `Down`, once the first try has shown which.
    pub fn status(&self) -> Option<&BusEvent> {
        self.status.as_ref()
    }

    /// What has been overheard stays, unless the link or the framing is another.
    pub fn reconfigure(&mut self, config: config::Bus) {
        let old = self.overhearer.config();
        if (&old.link, old.framing) != (&config.link, config.framing) {
            self.overhearer.interrupt();
            let events = std::mem::take(&mut self.overhearer.events);
            // A new link opens nothing before its first poll, so the old one has let go by then.
            *self = Self::new(config);
            self.overhearer.events = events;
            return;
        }
        if old.name != config.name {
            // Nothing is known yet under the new name.
            self.overhearer.events.extend(self.status.clone());
        }
        self.overhearer.reconfigure(config);
    }

    /// Does all that is due, and says when more will be.
    pub fn turn(&mut self) -> Option<Instant> {
        let (mut buffer, mut news) = ([0; 512], Vec::new());
        let noise = self.overhearer.counts().noise_bytes;
        for _ in 0..MOST_READS {
            // Silence is known only up to a time before the read, and bytes only at one after it.
            let before = Instant::now();
            let count = self.tap.poll(before, &mut buffer, &mut news);
            self.take_news(&mut news);
            if count == 0 {
                self.overhearer.settle(before);
                break;
            }
            self.overhearer.receive(&buffer[..count], Instant::now());
        }
        if self.overhearer.counts().noise_bytes > noise {
            self.tap.count_errors(Instant::now(), &mut news);
            self.take_news(&mut news);
        }
        self.overhearer.deadline().into_iter().chain(self.tap.deadline()).min()
    }

    /// What makes a turn due sooner than the last one said.
    pub fn watch(&self) -> Option<Watch<'_>> {
        self.tap.watch()
    }

    fn take_news(&mut self, news: &mut Vec<News>) {
        for news in news.drain(..) {
            match news {
                News::Opened => {}
                News::Opening | News::Lost => self.overhearer.interrupt(),
                News::Event(event) if is_repeat(&event, &mut self.status) => {}
                News::Event(event) => self.overhearer.events.push(event),
            }
        }
    }
}

/// Listens to `bus`, at its speed and with its framing, and sends nothing. It returns after `time`
/// on an open link, or once the counts are `enough`, which is asked at least ten times a second.
pub fn survey(
    bus: &config::Bus,
    time: Duration,
    mut enough: impl FnMut(LineCounts) -> bool,
) -> Result<Hearing, (String, Outage)> {
    /// Often enough to give up a wrong speed without a pause that a user notices.
    const LOOK: Duration = Duration::from_millis(100);
    let waker = Waker::new()
        .map_err(|error| (format!("cannot wait for {}: {error}", bus.link), Outage::Port))?;
    let (mut line, mut timer) = (TappedLine::new(bus.clone()), Timer::for_this_thread());
    let mut opened = None;
    loop {
        let (due, now) = (line.turn(), Instant::now());
        line.overhearer.events.clear();
        let left = match line.status() {
            Some(BusEvent::Down(why, outage)) => return Err((why.clone(), *outage)),
            Some(_) => time.saturating_sub(now - *opened.get_or_insert(now)),
            None => LOOK,
        };
        if left.is_zero() || enough(line.overhearer.counts()) {
            line.overhearer.finish();
            return Ok(line.overhearer.hearing());
        }
        timer.wait(&waker, line.watch(), due.into_iter().chain([now + left.min(LOOK)]).min());
    }
}
