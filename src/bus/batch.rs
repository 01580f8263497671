//! The requests that one transaction answers: one, equal reads, or reads of touching ranges.

use std::ops::Range;
use std::time::Instant;

use bytes::Bytes;

use super::queues::{Entry, Queues};
use super::{ClientId, Job};
use crate::exchange::Source;
use crate::protocol::{BROADCAST, reply, request, word};

pub struct Batch<T> {
    /// What goes on the line.
    pub request: Bytes,
    /// The first is the one whose turn it is. Those of one client are in their order.
    pub members: Vec<Entry<T>>,
    /// The offsets that the request covers, if it may grow.
    span: Option<Range<u32>>,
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
        let Job { address, ref profile, .. } = leader.job;
        let request = leader.job.request.clone();
        let span = mergeable_span(&leader).filter(|_| may_merge && address != BROADCAST);
        let others = match &span {
            Some(span) => {
                let reach = u32::from(request::max_read(request[0]));
                let bound = |offset: u32, count| {
                    request::simple(request[0], offset.min(0xFFFF) as u16, count).into()
                };
                queues.asking(
                    address,
                    bound(span.end.saturating_sub(reach), 0),
                    bound(span.start + reach, u16::MAX),
                )
            }
            None if leader.is_read && profile.share_reads => {
                queues.asking(address, request.clone(), request.clone())
            }
            None => return Some(Self { request, members: vec![leader], span }),
        };
        let mut batch = Self { request, members: vec![leader], span };
        batch.take_from(queues, client, now);
        // They are sorted by offset, so one pass grows the span upwards and the other downwards.
        let passes = if batch.span.is_some() { 2 * others.len() } else { others.len() };
        for &other in others.iter().chain(others.iter().rev()).take(passes) {
            batch.take_from(queues, other, now);
        }
        Some(batch)
    }

    fn take_from(&mut self, queues: &mut Queues<T>, client: ClientId, now: Instant) {
        while queues.head(client).is_some_and(|head| now < head.deadline && self.make_room(head)) {
            self.members.extend(queues.pop(client));
        }
    }

    /// Whether the transaction can answer `entry` too. It grows if it must.
    fn make_room(&mut self, entry: &Entry<T>) -> bool {
        let (leader, job) = (&self.members[0].job, &entry.job);
        if job.address != leader.address
            || job.request.first() != self.request.first()
            || job.profile != leader.profile
        {
            return false;
        }
        let Some(ours) = &self.span else {
            return job.request == self.request;
        };
        let Some(theirs) = mergeable_span(entry) else { return false };
        let both = ours.start.min(theirs.start)..ours.end.max(theirs.end);
        let function = self.request[0];
        let touches = theirs.start <= ours.end && ours.start <= theirs.end;
        let fits = touches && both.len() <= usize::from(request::max_read(function));
        if fits {
            self.request = request::simple(function, both.start as u16, both.len() as u16).into();
            self.span = Some(both);
        }
        fits
    }

    pub fn is_merged(&self) -> bool {
        self.members.iter().any(|member| member.job.request != self.request)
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

fn mergeable_span<T>(Entry { job, alone, .. }: &Entry<T>) -> Option<Range<u32>> {
    let plain =
        matches!(request::function(&job.request), 1..=4) && request::is_well_formed(&job.request);
    let first = u32::from(word(&job.request, 1)?);
    let end = first + u32::from(word(&job.request, 3)?);
    (plain && job.profile.merge_reads && !alone && end <= 0x10000).then_some(first..end)
}
