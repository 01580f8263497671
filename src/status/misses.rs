//! Why a slave that works misses requests, judged by what came before those that it missed and
//! those that it answered.
//!
//! A cause is named if all misses share a circumstance that is rare among the answers, and are too
//! many for that to be chance. Only the first miss of a run is evidence, since the rest follow a
//! timeout. A reload that changes the slave's settings begins anew.

use std::collections::VecDeque;
use std::time::Duration;

use super::attempts::{Ask, Attempt, Before};
use super::ignored::Ignored;
use super::ring::MINUTE;
use crate::config::Profile;

/// So many runs of misses are a pattern, if they came in the last minute or among the last answers.
const PATTERN: usize = 3;
const MOST_MISSES: usize = 12;
const MOST_ANSWERS: usize = 32;
const MEMORY: Duration = Duration::from_secs(3600);
/// How likely a pattern may be to have arisen by chance.
const CHANCE: f64 = 0.01;
/// A slave that gives more of its answers than this under some circumstance does not mind it.
const RARE: f64 = 0.25;
/// Two times that differ by less are the same to us.
const JITTER: Duration = Duration::from_millis(2);
/// What the devices in public reports need, and so the first value to try.
pub const USUAL_GAP: Duration = Duration::from_millis(100);
const USUAL_REST: Duration = Duration::from_secs(1);
/// libmodbus waits 500 ms for its neighbour's reply, and takes the next frame for that.
const NEIGHBOUR_GAP: Duration = Duration::from_millis(600);
const LONGEST_GAP: Duration = Duration::from_millis(500);
const LONGEST_REST: Duration = Duration::from_secs(5);
/// No device falls asleep sooner.
const SLEEP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Misses closely follow other slaves' traffic. This `gap` should do.
    Crowded(Duration),
    /// They closely follow its own reply. This `rest` should do.
    Hurried(Duration),
    /// They closely follow both, so only a try tells which key is needed.
    CrowdedOrHurried {
        gap: Duration,
        rest: Duration,
    },
    /// They follow a request that another slave did not answer. A `gap` may do, if that came soon.
    DeadNeighbour(Option<Duration>),
    /// They follow a long time without a request.
    Asleep,
    Unknown,
}

/// What is wrong with a slave that answers some requests and not others.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Diagnosis {
    pub misses: Option<Cause>,
    /// What it always ignores. Clients ask in a fixed order, so that may have a cause in time too.
    pub ignored: Option<(Vec<Ask>, Cause)>,
}

#[derive(Clone, Copy)]
struct Sample {
    attempt: Attempt,
    since_reply: Duration,
    since_request: Duration,
}

#[derive(Clone, Copy)]
struct Run {
    first: Sample,
    length: u32,
    /// How many requests the slave had answered before it.
    answers: u64,
    /// Each of its misses closely followed another slave's traffic.
    crowded: bool,
}

#[derive(Clone, Default)]
pub struct Misses {
    pub ignored: Ignored,
    /// The runs that an answer has ended, the oldest first.
    runs: VecDeque<Run>,
    open: Option<Run>,
    answered: VecDeque<Sample>,
    answers: u64,
    last_reply: Option<Duration>,
    last_request: Option<Duration>,
}

impl Misses {
    fn sample(&mut self, attempt: Attempt) -> Sample {
        let since =
            |then: Option<_>| then.map_or(Duration::MAX, |t| attempt.sent.saturating_sub(t));
        let since_request = since(self.last_request.replace(attempt.sent));
        Sample { attempt, since_reply: since(self.last_reply), since_request }
    }

    pub fn missed(&mut self, attempt: Attempt, now: Duration) {
        let (first, answers) = (self.sample(attempt), self.answers);
        let run = self.open.get_or_insert(Run { first, length: 0, answers, crowded: true });
        run.length = run.length.saturating_add(1);
        run.crowded &= attempt.before != Before::Own && attempt.quiet < USUAL_GAP;
        attempt.ask.into_iter().for_each(|ask| self.ignored.missed(ask, now));
    }

    /// Returns whether this ends a run of misses.
    pub fn answered(&mut self, attempt: Attempt, now: Duration) -> bool {
        let (sample, run) = (self.sample(attempt), self.open.take());
        push(&mut self.answered, sample, MOST_ANSWERS);
        run.into_iter().for_each(|run| push(&mut self.runs, run, MOST_MISSES));
        (self.answers, self.last_reply) = (self.answers + 1, Some(now));
        attempt.ask.into_iter().for_each(|ask| self.ignored.answered(ask));
        run.is_some()
    }

    /// A late reply shows that the slave did hear.
    pub fn excuse(&mut self) {
        self.open = None;
        self.ignored.excuse();
    }

    /// Whether the slave has had no pause before any of the requests that it is missing now.
    pub fn is_crowded(&self) -> bool {
        self.open.is_some_and(|run| run.crowded)
    }

    pub fn diagnosis(&self, profile: &Profile, now: Duration) -> Diagnosis {
        let runs = self.runs.iter().filter(|run| run.first.attempt.sent + MEMORY > now);
        let (always, sometimes): (Vec<&Run>, Vec<&Run>) =
            runs.partition(|run| self.ignored.has(run.first.attempt.ask));
        let cause = self.cause(&sometimes, profile);
        // A repeat that is answered costs the client only time, which a pause would save.
        let is_felt = |run: &&&Run| {
            let may_repeat =
                profile.retry_writes || run.first.attempt.ask.is_none_or(|a| a.is_read);
            let repeated =
                profile.retry_silence && may_repeat && run.length <= profile.retries.into();
            !repeated
                || matches!(
                    cause,
                    Cause::Crowded(_) | Cause::Hurried(_) | Cause::CrowdedOrHurried { .. }
                )
        };
        let is_recent = |run: &&&Run| {
            run.first.attempt.sent + MINUTE > now
                || self.answers - run.answers <= MOST_ANSWERS as u64
        };
        let goes_on = sometimes.iter().filter(is_felt).filter(is_recent).count() >= PATTERN;
        let asks = self.ignored.list(now);
        // A key that is set, and has not helped, is not the cure.
        let untried = match self.cause(&always, profile) {
            Cause::Hurried(_) if profile.rest >= USUAL_REST => Cause::Unknown,
            Cause::Crowded(_) if profile.gap() >= USUAL_GAP => Cause::Unknown,
            Cause::Asleep | Cause::DeadNeighbour(None) if profile.retry_silence => Cause::Unknown,
            cause => cause,
        };
        Diagnosis {
            misses: goes_on.then_some(cause),
            ignored: (!asks.is_empty()).then_some((asks, untried)),
        }
    }

    fn cause(&self, runs: &[&Run], profile: &Profile) -> Cause {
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
        let follow = |before| missed.iter().filter(|it| it.attempt.before == before).count();
        let after_neighbour = |it: &Sample| it.attempt.before == Before::DeadNeighbour;
        if missed.iter().all(after_neighbour) && self.explains(missed.len(), after_neighbour) {
            let soon = missed.iter().all(|it| it.attempt.quiet < LONGEST_GAP);
            return Cause::DeadNeighbour(soon.then_some(NEIGHBOUR_GAP));
        }
        let gap = too_short(|it| it.attempt.quiet, LONGEST_GAP)
            .filter(|_| follow(Before::Own) < missed.len())
            .map(|(limit, enough)| pause(limit.max(profile.gap()), enough, USUAL_GAP));
        let rest = too_short(|it| it.since_reply, LONGEST_REST)
            .map(|(limit, enough)| pause(limit.max(profile.rest), enough, USUAL_REST));
        match (gap, rest) {
            (Some(gap), Some(rest)) if profile.gap() < USUAL_GAP => {
                return Cause::CrowdedOrHurried { gap, rest };
            }
            (_, Some(rest)) => return Cause::Hurried(rest),
            (Some(gap), None) => return Cause::Crowded(gap),
            (None, None) => {}
        }
        let least = missed.iter().map(|it| it.since_request).min().filter(|least| *least >= SLEEP);
        let is_asleep = least.is_some_and(|least| {
            self.explains(missed.len(), |it| it.since_request >= least - least / 8)
        });
        if is_asleep { Cause::Asleep } else { Cause::Unknown }
    }

    /// Whether it is more than chance that so many misses share a circumstance.
    fn explains(&self, misses: usize, circumstance: impl Fn(&Sample) -> bool) -> bool {
        let alike = self.answered.iter().filter(|sample| circumstance(sample)).count();
        let share = (alike + 1) as f64 / (self.answered.len() + 2) as f64;
        misses >= PATTERN && share <= RARE && share.powi(misses as i32) < CHANCE
    }
}

/// A round pause that is longer than `too_short`: the `usual` one, unless less is known to be enough.
fn pause(too_short: Duration, enough: Duration, usual: Duration) -> Duration {
    round_up(enough.min(usual).max(too_short + JITTER))
}

/// The next of 10, 20 and 50 ms, 100, 200 and 500 ms, and so on.
pub fn round_up(time: Duration) -> Duration {
    let steps = (1..9).flat_map(|power| [1, 2, 5].map(|step| step * 10_u64.pow(power)));
    steps.map(Duration::from_millis).find(|step| *step >= time).unwrap_or(time)
}

fn push<T>(list: &mut VecDeque<T>, item: T, most: usize) {
    if list.len() == most {
        list.pop_front();
    }
    list.push_back(item);
}
