//! Why a slave that works misses requests, judged by what came before those that it missed and
//! those that it answered.
//!
//! A cause is named if all misses share a circumstance that is rare among the answers, and are too
//! many for that to be chance. Only the first miss of a run is evidence, since the rest follow a
//! timeout.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Asked;
use super::offline::Presence;
use crate::config::Profile;
use crate::exchange::{Ask, Diagnosis, MINUTE, PERSISTENT, Pattern, round_up};

/// Enough of each for [`CHANCE`] to be reached with room to spare.
const MOST_MISSES: usize = 12;
const MOST_ANSWERS: usize = 32;
/// Three misses of a client that polls every quarter of an hour.
const MEMORY: Duration = Duration::from_secs(3600);
/// How likely a pattern may be to have arisen by chance.
const CHANCE: f64 = 0.01;
/// A slave that gives more of its answers than this under some circumstance does not mind it.
const RARE: f64 = 0.25;
/// Two times that differ by less are the same to us.
const JITTER: Duration = Duration::from_millis(2);
/// libmodbus waits 500 ms for its neighbour's reply, and takes the next frame for that.
const NEIGHBOUR_GAP: Duration = Duration::from_millis(600);
/// Five times what any reported device needs. A longer pause is not what a miss lacked.
const LONGEST_GAP: Duration = Duration::from_millis(500);
const LONGEST_REST: Duration = Duration::from_secs(5);
/// No device falls asleep sooner.
const SLEEP: Duration = Duration::from_secs(1);

/// What was last on the line before a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Before {
    /// The same slave's transaction, or nothing.
    Own,
    Other,
    /// A request that another slave did not answer.
    DeadNeighbour,
}

/// The circumstances of one request.
#[derive(Clone, Copy)]
struct Sample {
    before: Before,
    quiet: Duration,
    since_reply: Duration,
    since_request: Duration,
}

#[derive(Clone, Copy)]
struct Run {
    first: Sample,
    ask: Ask,
    began: Instant,
    length: u32,
    /// How many requests the slave had answered before it.
    answers: u64,
    /// Each of its misses closely followed another slave's traffic.
    crowded: bool,
}

impl Run {
    /// A repeat that is answered costs the client only time, which matters if a pause would save it.
    fn is_felt(&self, cause: Pattern, profile: &Profile) -> bool {
        let may_repeat = profile.retry_silence && (self.ask.is_read || profile.retry_writes);
        let was_made_good = may_repeat && self.length <= profile.retries.into();
        let needs_pause = matches!(
            cause,
            Pattern::Crowded(_) | Pattern::Hurried(_) | Pattern::CrowdedOrHurried { .. }
        );
        !was_made_good || needs_pause
    }
}

#[derive(Default)]
pub struct Misses {
    /// The runs that an answer has ended, the oldest first.
    runs: VecDeque<Run>,
    open: Option<Run>,
    answered: VecDeque<Sample>,
    answers: u64,
    last_reply: Option<Instant>,
    last_request: Option<Instant>,
}

impl Misses {
    fn sample(&mut self, &Asked { began, quiet, before, .. }: &Asked) -> Sample {
        let since = |then: Option<Instant>| then.map_or(Duration::MAX, |then| began - then);
        let since_request = since(self.last_request.replace(began));
        Sample { before, quiet, since_reply: since(self.last_reply), since_request }
    }

    pub fn missed(&mut self, asked: &Asked) {
        let (first, ask) = (self.sample(asked), Ask::of(&asked.expected.request));
        let (began, answers) = (asked.began, self.answers);
        let run = Run { first, ask, began, length: 0, answers, crowded: true };
        let run = self.open.get_or_insert(run);
        run.length = run.length.saturating_add(1);
        run.crowded &= first.before != Before::Own && first.quiet < Pattern::USUAL_GAP;
    }

    pub fn answered(&mut self, asked: &Asked, now: Instant) {
        let sample = self.sample(asked);
        push(&mut self.answered, sample, MOST_ANSWERS);
        self.open.take().into_iter().for_each(|run| push(&mut self.runs, run, MOST_MISSES));
        (self.answers, self.last_reply) = (self.answers + 1, Some(now));
    }

    /// A late reply shows that the slave did hear.
    pub fn excuse(&mut self) {
        self.open = None;
    }

    /// Whether the slave has had no pause before any of the requests that it is missing now.
    pub fn is_crowded(&self) -> bool {
        self.open.is_some_and(|run| run.crowded)
    }

    pub fn diagnosis(&self, presence: &Presence, profile: &Profile, now: Instant) -> Diagnosis {
        if self.runs.is_empty() {
            return Diagnosis::default();
        }
        let runs = self.runs.iter().filter(|run| run.began + MEMORY > now);
        let (always, sometimes): (Vec<&Run>, Vec<&Run>) =
            runs.partition(|run| presence.ignores(run.ask));
        let cause = self.cause(&sometimes, profile);
        let matters = |run: &Run| self.is_recent(run, now) && run.is_felt(cause, profile);
        let goes_on = sometimes.iter().filter(|run| matters(run)).count() >= PERSISTENT as usize;
        let asks = presence.ignored(now);
        // A key that is set, and has not helped, is not the cure.
        let untried = match self.cause(&always, profile) {
            Pattern::Hurried(_) if profile.rest >= Pattern::USUAL_REST => Pattern::Unknown,
            Pattern::Crowded(_) if profile.gap() >= Pattern::USUAL_GAP => Pattern::Unknown,
            Pattern::Asleep | Pattern::DeadNeighbour(None) if profile.retry_silence => {
                Pattern::Unknown
            }
            cause => cause,
        };
        Diagnosis {
            misses: goes_on.then_some(cause),
            ignored: (!asks.is_empty()).then_some((asks, untried)),
        }
    }

    fn is_recent(&self, run: &Run, now: Instant) -> bool {
        now < run.began + MINUTE || self.answers - run.answers <= MOST_ANSWERS as u64
    }

    fn cause(&self, runs: &[&Run], profile: &Profile) -> Pattern {
        let missed: Vec<Sample> = runs.iter().map(|run| run.first).collect();
        // The longest time that was too short, and the shortest that is known to be enough.
        let too_short = |time: fn(&Sample) -> Duration, longest: Duration| {
            let mut times: Vec<Duration> = missed.iter().map(time).collect();
            times.sort();
            // One miss in eight may have another cause.
            times.truncate(times.len() - times.len() / 8);
            let limit = times.last().filter(|limit| **limit < longest)?.saturating_add(JITTER);
            let enough = self.answered.iter().map(time).filter(|time| *time > limit).min()?;
            self.explains(times.len(), |sample| time(sample) <= limit).then_some((limit, enough))
        };
        let follow = |before| missed.iter().filter(|it| it.before == before).count();
        let after_neighbour = |it: &Sample| it.before == Before::DeadNeighbour;
        if missed.iter().all(after_neighbour) && self.explains(missed.len(), after_neighbour) {
            let soon = missed.iter().all(|it| it.quiet < LONGEST_GAP);
            return Pattern::DeadNeighbour(soon.then_some(NEIGHBOUR_GAP));
        }
        let gap = too_short(|it| it.quiet, LONGEST_GAP)
            .filter(|_| follow(Before::Own) < missed.len())
            .map(|(limit, enough)| pause(limit.max(profile.gap()), enough, Pattern::USUAL_GAP));
        let rest = too_short(|it| it.since_reply, LONGEST_REST)
            .map(|(limit, enough)| pause(limit.max(profile.rest), enough, Pattern::USUAL_REST));
        // Where both fit and a gap has been tried already, it is the rest that is missing.
        match (gap, rest) {
            (Some(gap), Some(rest)) if profile.gap() < Pattern::USUAL_GAP => {
                return Pattern::CrowdedOrHurried { gap, rest };
            }
            (_, Some(rest)) => return Pattern::Hurried(rest),
            (Some(gap), None) => return Pattern::Crowded(gap),
            (None, None) => {}
        }
        let least = missed.iter().map(|it| it.since_request).min().filter(|least| *least >= SLEEP);
        let is_asleep = least.is_some_and(|least| {
            self.explains(missed.len(), |it| it.since_request >= least - least / 8)
        });
        if is_asleep { Pattern::Asleep } else { Pattern::Unknown }
    }

    /// Whether it is more than chance that so many misses share a circumstance.
    fn explains(&self, misses: usize, circumstance: impl Fn(&Sample) -> bool) -> bool {
        let alike = self.answered.iter().filter(|sample| circumstance(sample)).count();
        let share = (alike + 1) as f64 / (self.answered.len() + 2) as f64;
        misses >= PERSISTENT as usize && share <= RARE && share.powi(misses as i32) < CHANCE
    }
}

/// A round pause that is longer than `too_short`: the `usual` one, unless less is known to be enough.
fn pause(too_short: Duration, enough: Duration, usual: Duration) -> Duration {
    round_up(enough.min(usual).max(too_short + JITTER))
}

fn push<T>(list: &mut VecDeque<T>, item: T, most: usize) {
    if list.len() == most {
        list.pop_front();
    }
    list.push_back(item);
}
