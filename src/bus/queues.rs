//! The waiting requests: a queue for each connection, of which only the head can be served.
//!
//! A connection has at most 16 requests outstanding, which bounds its queue.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::batch::Form;
use super::{Answer, ClientId, Job};
use crate::protocol::request;

/// A job, and what has happened to it.
pub struct Entry<T> {
    pub job: Job<T>,
    pub is_read: bool,
    /// It is not sent from this time on.
    pub deadline: Instant,
    /// Why it is being tried again. This is its answer if it gets no further turn.
    pub failure: Option<Answer>,
    pub retries: u8,
    /// It has gone on the line out of the ration, so its further tries need no turn of their own.
    pub is_rationed: bool,
    /// It was part of a wider read that failed.
    pub alone: bool,
    /// It is part of this read, which is repeated since its reply may have been an old one.
    pub repeats: Option<(Bytes, Form)>,
    /// Its place in the order in which requests became heads.
    pub number: Option<u64>,
    /// It has been passed over, or must follow its last try at once.
    pub goes_first: bool,
    /// The time until then has been added to the deadline.
    paused_until: Option<Instant>,
    pub queue_wait: Option<Duration>,
    pub line_time: Duration,
}

impl<T> Entry<T> {
    pub fn new(job: Job<T>, queue_timeout: Duration) -> Self {
        Self {
            is_read: request::is_read(&job.request),
            deadline: job.not_after.into_iter().fold(job.received + queue_timeout, Instant::min),
            job,
            failure: None,
            retries: 0,
            is_rationed: false,
            alone: false,
            repeats: None,
            number: None,
            goes_first: false,
            paused_until: None,
            queue_wait: None,
            line_time: Duration::ZERO,
        }
    }

    /// Whether the settings allow another try.
    pub fn may_retry(&self) -> bool {
        (self.is_read || self.job.profile.retry_writes) && self.retries < self.job.profile.retries
    }

    /// A read may wait until then. A write keeps its deadline, and so does a client that has its own.
    pub fn extend(&mut self, deadline: Instant) {
        if self.is_read {
            self.deadline =
                self.job.not_after.into_iter().fold(deadline.max(self.deadline), Instant::min);
        }
    }

    /// It waits for its slave and not for room on the line, so `queue_timeout` does not run.
    pub fn pause(&mut self, now: Instant, until: Instant) {
        let from = self.paused_until.map_or(now, |paused| paused.max(now));
        self.extend(self.deadline + until.saturating_duration_since(from));
        self.paused_until = Some(until.max(from));
    }
}

pub struct Queue<T> {
    entries: VecDeque<Entry<T>>,
    /// If the head is in the indexes, whether it is ready and needs no ration.
    listed: Option<bool>,
    /// An earlier request is on the line, so the head must wait even for an exception.
    pub sending: bool,
    pub half_closed: bool,
}

pub struct Queues<T> {
    queues: BTreeMap<ClientId, Queue<T>>,
    /// The heads that wait for the line, by what they ask and by deadline.
    heads: BTreeSet<(u8, Bytes, ClientId)>,
    deadlines: BTreeSet<(Instant, ClientId)>,
    ready_heads: usize,
    numbered: u64,
    length: usize,
}

impl<T> Queues<T> {
    pub fn new() -> Self {
        Self {
            queues: BTreeMap::new(),
            heads: BTreeSet::new(),
            deadlines: BTreeSet::new(),
            ready_heads: 0,
            numbered: 0,
            length: 0,
        }
    }

    pub fn length(&self) -> usize {
        self.length
    }

    pub fn clients(&self) -> Vec<ClientId> {
        self.queues.keys().copied().collect()
    }

    pub fn of(&mut self, client: ClientId) -> Option<&mut Queue<T>> {
        self.queues.get_mut(&client)
    }

    pub fn head(&self, client: ClientId) -> Option<&Entry<T>> {
        self.queues.get(&client)?.entries.front()
    }

    /// Takes the head out of the indexes, so that it may be changed, and numbers it if it is new.
    /// A read's `queue_timeout` begins here: it does not run behind its own connection's requests.
    pub fn head_mut(&mut self, client: ClientId, deadline: Instant) -> Option<&mut Entry<T>> {
        self.unlist(client);
        let head = self.queues.get_mut(&client)?.entries.front_mut()?;
        if head.number.is_none() {
            self.numbered += 1;
            head.number = Some(self.numbered);
            head.extend(deadline);
        }
        Some(head)
    }

    /// Returns whether `entry` is the head.
    pub fn push(&mut self, entry: Entry<T>) -> bool {
        let empty =
            || Queue { entries: VecDeque::new(), listed: None, sending: false, half_closed: false };
        let queue = self.queues.entry(entry.job.client).or_insert_with(empty);
        queue.entries.push_back(entry);
        self.length += 1;
        queue.entries.len() == 1
    }

    /// Makes `entry` the head again, unless its client has gone.
    pub fn put_back(&mut self, entry: Entry<T>) {
        self.unlist(entry.job.client);
        if let Some(queue) = self.queues.get_mut(&entry.job.client) {
            queue.entries.push_front(entry);
            self.length += 1;
        }
    }

    pub fn pop(&mut self, client: ClientId) -> Option<Entry<T>> {
        self.unlist(client);
        let entry = self.queues.get_mut(&client)?.entries.pop_front()?;
        self.length -= 1;
        Some(entry)
    }

    pub fn remove(&mut self, client: ClientId) -> VecDeque<Entry<T>> {
        self.unlist(client);
        let entries = self.queues.remove(&client).map(|queue| queue.entries).unwrap_or_default();
        self.length -= entries.len();
        entries
    }

    /// The head waits for the line. It is `ready` if it waits for nothing else, and needs no ration.
    pub fn list(&mut self, client: ClientId, ready: bool) {
        self.unlist(client);
        let Some(queue) = self.queues.get_mut(&client) else { return };
        if let Some(Entry { job, deadline, .. }) = queue.entries.front() {
            self.heads.insert((job.address, job.request.clone(), client));
            self.deadlines.insert((*deadline, client));
            self.ready_heads += usize::from(ready);
            queue.listed = Some(ready);
        }
    }

    fn unlist(&mut self, client: ClientId) {
        let Some(queue) = self.queues.get_mut(&client) else { return };
        if let (Some(ready), Some(Entry { job, deadline, .. })) =
            (queue.listed.take(), queue.entries.front())
        {
            self.heads.remove(&(job.address, job.request.clone(), client));
            self.deadlines.remove(&(*deadline, client));
            self.ready_heads -= usize::from(ready);
        }
    }

    /// The clients whose waiting head asks `address` something from `first` to `last`, in order.
    pub fn asking(&self, address: u8, first: Bytes, last: Bytes) -> Vec<ClientId> {
        let range = (address, first, ClientId::MIN)..=(address, last, ClientId::MAX);
        self.heads.range(range).map(|(_, _, client)| *client).collect()
    }

    /// The clients whose waiting head asks `address` anything.
    pub fn asking_anything(&self, address: u8) -> Vec<ClientId> {
        self.asking(address, Bytes::new(), Bytes::from_static(&[0xFF; 256]))
    }

    pub fn first_deadline(&self) -> Option<(Instant, ClientId)> {
        self.deadlines.first().copied()
    }

    /// Whether a connection other than `client` is ready.
    pub fn others_wait(&self, client: ClientId) -> bool {
        let own = self.queues.get(&client).is_some_and(|queue| queue.listed == Some(true));
        self.ready_heads > usize::from(own)
    }
}
