//! A request between its arrival and its answer.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::batch::Form;
use super::slaves::Share;
use super::{Answer, Job, single_writes};
use crate::exchange::Wait;
use crate::protocol::request;

/// What a request's next try would be.
pub enum Try {
    First,
    /// It was part of a wider read that failed, and now goes by itself.
    Single,
    /// Its last try failed.
    Retry(Again),
    /// Its last reply may have been an old one. This uses up no `retries`.
    Repeat(Again),
}

/// A transaction that is to be made once more.
pub struct Again {
    pub request: Bytes,
    pub form: Form,
    /// The answer if it gets no further turn.
    pub failure: Answer,
    /// It went out of this share of the line, so it needs no turn at the ration again.
    pub ration: Option<Share>,
}

/// Where a waiting request stands.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    /// Behind an earlier request of its connection, or on the line.
    Aside,
    /// It waits only for its turn.
    Ready,
    /// Likewise, but it is likely to be in vain, so it keeps nobody else from the ration.
    Rationed,
    /// It may not be sent yet, and holds nobody up meanwhile.
    Held { reason: Wait, since: Instant },
}

pub struct Waiter<T> {
    pub job: Job<T>,
    pub next_try: Try,
    pub standing: Standing,
    /// The tries after the first that count against `retries`.
    pub retries: u8,
    /// It is not sent from this time on.
    deadline: Instant,
    /// Its place in the order in which requests became heads.
    pub number: Option<u64>,
    pub queue_wait: Option<Duration>,
    pub line_time: Duration,
}

impl<T> Waiter<T> {
    pub fn new(job: Job<T>, queue_timeout: Duration) -> Self {
        Self {
            deadline: job.received + queue_timeout,
            job,
            next_try: Try::First,
            standing: Standing::Aside,
            retries: 0,
            number: None,
            queue_wait: None,
            line_time: Duration::ZERO,
        }
    }

    pub fn is_read(&self) -> bool {
        request::is_read(&self.job.request)
    }

    /// Whether the settings allow another try.
    pub fn may_retry(&self) -> bool {
        (self.is_read() || self.job.profile.retry_writes) && self.retries < self.job.profile.retries
    }

    pub fn again(&self) -> Option<&Again> {
        match &self.next_try {
            Try::First | Try::Single => None,
            Try::Retry(again) | Try::Repeat(again) => Some(again),
        }
    }

    pub fn is_in_doubt(&self) -> bool {
        matches!(self.next_try, Try::Repeat(_))
    }

    /// What its last try came to, if it has had one.
    pub fn failure(&self) -> Option<&Answer> {
        self.again().map(|again| &again.failure)
    }

    /// What must go on the line for it.
    pub fn request(&self) -> Bytes {
        match self.again() {
            Some(again) => again.request.clone(),
            None => single_writes::request(&self.job.request, self.job.profile.single_writes),
        }
    }

    /// What must go on the line again for it.
    pub fn repeats(&self) -> Option<(&Bytes, Form)> {
        self.again().map(|again| (&again.request, again.form))
    }

    /// A read that is held waits for its slave and not for room on the line, so `queue_timeout`
    /// does not run. The client's own deadline always does.
    pub fn deadline(&self) -> Option<Instant> {
        let is_paused = matches!(self.standing, Standing::Held { .. }) && self.is_read();
        self.job.not_after.into_iter().chain((!is_paused).then_some(self.deadline)).min()
    }

    pub fn has_expired(&self, now: Instant) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= now)
    }

    /// A read may wait until then. A write keeps its deadline.
    pub fn extend(&mut self, deadline: Instant) {
        if self.is_read() {
            self.deadline = deadline.max(self.deadline);
        }
    }

    /// Returns the wait that this ends.
    pub fn stand(&mut self, standing: Standing, now: Instant) -> Option<(Wait, Duration)> {
        let Standing::Held { reason, since } = std::mem::replace(&mut self.standing, standing)
        else {
            return None;
        };
        let time = now.saturating_duration_since(since);
        self.extend(self.deadline + time);
        Some((reason, time))
    }
}
