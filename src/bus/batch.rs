//! The requests that one transaction answers: one, equal reads, reads of touching ranges, or none.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use super::ClientId;
use super::queues::Queues;
use super::span::Span;
use super::waiter::{Try, Waiter};
use crate::config::Profile;
use crate::exchange::Source;
use crate::protocol::reply;

/// Why a transaction asks for what it does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    /// It is what each member asked.
    Plain,
    /// It covers the waiting reads of touching ranges.
    Merged,
    /// It is the block of `read_ahead` around them.
    Block,
}

pub struct Batch<T> {
    pub address: u8,
    pub profile: Arc<Profile>,
    /// What goes on the line.
    pub request: Bytes,
    pub form: Form,
    /// The first is the one whose turn it is. Those of one client are in their order.
    /// A refresh in the background has none.
    pub members: Vec<Waiter<T>>,
}

impl<T> Batch<T> {
    /// Takes the head of `client`'s queue, and all that can go with it.
    pub fn take(
        queues: &mut Queues<T>,
        client: ClientId,
        may_merge: bool,
        now: Instant,
    ) -> Option<Self> {
        let leader = queues.pop(client)?;
        let (address, profile) = (leader.job.address, leader.job.profile.clone());
        let (request, form) = (leader.request(), leader.again().map_or(Form::Plain, |it| it.form));
        let span = mergeable_span(&leader).filter(|_| may_merge);
        let others = match span.map(Span::neighbours) {
            _ if queues.length() == 0 => None,
            _ if leader.is_read() && leader.repeats().is_some() => {
                Some(queues.asking_anything(address))
            }
            Some((first, last)) => Some(queues.asking(address, first, last)),
            None if leader.is_read() && profile.share_reads => {
                Some(queues.asking(address, request.clone(), request.clone()))
            }
            None => None,
        };
        let mut batch = Self { address, profile, request, form, members: vec![leader] };
        let Some(others) = others else { return Some(batch) };
        // They are sorted by offset, so one pass grows the span upwards and the other downwards.
        let passes = if span.is_some() { 2 * others.len() } else { others.len() };
        for &client in [client].iter().chain(others.iter().chain(others.iter().rev()).take(passes))
        {
            while queues
                .head(client)
                .is_some_and(|head| !head.has_expired(now) && batch.make_room(head, span.is_some()))
            {
                batch.members.extend(queues.pop(client));
            }
        }
        Some(batch)
    }

    /// Whether the transaction can answer `waiter` too. It grows if it must and `may_grow`.
    fn make_room(&mut self, waiter: &Waiter<T>, may_grow: bool) -> bool {
        let job = &waiter.job;
        // Some registers change when they are read, so a connection that asks twice means it.
        let asks_again = |earlier: &Waiter<T>| {
            let spans = Span::of(&earlier.job.request).zip(Span::of(&job.request));
            earlier.job.client == job.client
                && spans.is_none_or(|(first, second)| first.overlaps(second))
        };
        if job.address != self.address
            || job.profile != self.profile
            || !self.may_share(waiter)
            || self.members.iter().any(asks_again)
        {
            return false;
        }
        if !may_grow {
            return waiter.repeats().is_some() || job.request == self.request;
        }
        let both = Span::of(&self.request)
            .zip(mergeable_span(waiter))
            .and_then(|(ours, theirs)| ours.join(theirs));
        let is_equal = job.request == self.request && self.form == Form::Plain;
        let Some(both) = both.filter(|both| is_equal || both.size() <= both.most(&self.profile))
        else {
            return false;
        };
        if !is_equal {
            (self.request, self.form) = (both.request(), Form::Merged);
        }
        true
    }

    /// Those that go again belong together, and an equal read may join them if reads are shared.
    fn may_share(&self, waiter: &Waiter<T>) -> bool {
        match waiter.repeats() {
            None => self.members[0].repeats().is_none() || self.profile.share_reads,
            repeats => repeats == self.members[0].repeats(),
        }
    }

    /// How the member at `index` is served.
    pub fn source(&self, index: usize) -> Source {
        match index {
            0 => Source::Line,
            _ if self.members[index].job.request == self.members[0].job.request => Source::Shared,
            _ => Source::Merged,
        }
    }
}

/// The part of `reply` that answers `part`, where `whole` was asked.
pub fn share_of(whole: &Bytes, reply: &Bytes, part: &Bytes) -> Option<Bytes> {
    if part == whole { Some(reply.clone()) } else { reply::slice(whole, reply, part) }
}

fn mergeable_span<T>(Waiter { job, next_try, .. }: &Waiter<T>) -> Option<Span> {
    (job.profile.merge_reads && matches!(next_try, Try::First)).then(|| Span::of(&job.request))?
}
