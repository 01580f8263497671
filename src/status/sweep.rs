//! Notices clients that read a slave's neighbouring ranges one by one, which `read_ahead` would
//! make one transaction.
//!
//! A round is the reads of a slave until one is repeated or the clients pause. Two rounds in a row
//! that could each be much shorter are a sweep. One that could not, or a reload, ends that.

use std::time::Duration;

use crate::config::{Profile, ReadAhead};
use crate::exchange::{Answer, Exchange, Outcome, REMEMBERED, Source};
use crate::protocol::request;

/// No client polls in rounds more often, and none pauses so long within one.
const PAUSE: Duration = Duration::from_secs(1);
/// Bounds the memory of a round.
const MOST_READS: usize = 256;
/// Less is not worth a setting.
const LEAST_SAVED: (usize, Duration) = (3, Duration::from_millis(100));

#[derive(Clone, Copy, Debug)]
pub struct Sweep {
    pub reads: usize,
    /// The transactions that they would be.
    pub blocks: usize,
    pub line_time: Duration,
    pub saved: Duration,
    /// How long the round would then take, with the clients' own pauses.
    pub span: Duration,
}

#[derive(Clone, Copy)]
struct Read {
    function: u8,
    first: u32,
    end: u32,
    line_time: Duration,
}

#[derive(Clone, Default)]
pub struct Sweeps {
    round: Vec<Read>,
    began: Duration,
    ended: Duration,
    /// The last round, if it could be much shorter, and whether the one before could too.
    last: Option<(Sweep, bool)>,
}

impl Sweeps {
    /// Whether `exchange` is a read that a block could have answered.
    pub fn counts(Exchange { request, answer, .. }: &Exchange, profile: &Profile) -> bool {
        (answer.outcome, answer.source, profile.read_ahead)
            == (Outcome::Ok, Source::Line, ReadAhead::Off)
            && profile.strict
            && (1..=4).contains(&request::function(request))
    }

    /// `byte` is the time that one takes on the line.
    pub fn read(&mut self, exchange: &Exchange, most: u16, byte: Duration, now: Duration) {
        let Exchange { ref request, answer: Answer { line_time, .. }, duration, .. } = *exchange;
        let Some(span) = request::spans(request).next() else { return };
        let (function, first) = (request::function(request), u32::from(span.first));
        let read = Read { function, first, end: first + u32::from(span.count), line_time };
        let is_same = |it: &Read| (it.function, it.first, it.end) == (function, first, read.end);
        let asked = now.saturating_sub(duration);
        if self.round.len() == MOST_READS
            || asked > self.ended + PAUSE
            || self.round.iter().any(is_same)
        {
            self.last = self.judge(most, byte).map(|sweep| (sweep, self.last.is_some()));
            self.round.clear();
        }
        if self.round.is_empty() {
            self.began = asked;
        }
        self.round.push(read);
        self.ended = now;
    }

    fn judge(&mut self, most: u16, byte: Duration) -> Option<Sweep> {
        self.round.sort_unstable_by_key(|read| (read.function, read.first));
        let size = |function, count: u32| request::data_size(function, count as u16) as u32;
        // A block costs what its first read does, and the further bytes.
        let mut blocks: Vec<Read> = Vec::new();
        for read in &self.round {
            let most = u32::from(most) * if read.function <= 2 { 16 } else { 1 };
            let fits = |block: &&mut Read| {
                block.function == read.function
                    && read.first <= block.end
                    && read.end - block.first <= most
            };
            match blocks.last_mut().filter(fits) {
                Some(block) => {
                    let before = size(read.function, block.end - block.first);
                    block.end = block.end.max(read.end);
                    block.line_time +=
                        byte * (size(read.function, block.end - block.first) - before);
                }
                None => blocks.push(*read),
            }
        }
        let time = |reads: &[Read]| reads.iter().map(|read| read.line_time).sum::<Duration>();
        let (reads, line_time) = (self.round.len(), time(&self.round));
        let saved = line_time.saturating_sub(time(&blocks));
        let span = self.ended.saturating_sub(self.began).saturating_sub(saved);
        (reads - blocks.len() >= LEAST_SAVED.0 && saved >= LEAST_SAVED.1).then_some(Sweep {
            reads,
            blocks: blocks.len(),
            line_time,
            saved,
            span,
        })
    }

    pub fn report(&self, now: Duration) -> Option<Sweep> {
        let (sweep, is_repeated) = self.last?;
        (is_repeated && self.ended + 2 * REMEMBERED > now).then_some(sweep)
    }
}
