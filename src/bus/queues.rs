//! The waiting requests: a queue for each connection, of which only the head can be served.
//!
//! A connection has at most 16 requests outstanding, which bounds its queue.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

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
    /// It may ask a slave that is offline.
    pub probe: bool,
    /// It was part of a merged read that failed.
    pub alone: bool,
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
            probe: false,
            alone: false,
            queue_wait: None,
            line_time: Duration::ZERO,
        }
    }
}

pub struct Queue<T> {
    entries: VecDeque<Entry<T>>,
    /// If the head is in the indexes, whether its slave was online then.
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
    online_heads: usize,
    length: usize,
}

impl<T> Queues<T> {
    pub fn new() -> Self {
        Self {
            queues: BTreeMap::new(),
            heads: BTreeSet::new(),
            deadlines: BTreeSet::new(),
            online_heads: 0,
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

    /// The head waits for the line, to ask a slave that is `online` or not.
    pub fn list(&mut self, client: ClientId, online: bool) {
        self.unlist(client);
        let Some(queue) = self.queues.get_mut(&client) else { return };
        if let Some(Entry { job, deadline, .. }) = queue.entries.front() {
            self.heads.insert((job.address, job.request.clone(), client));
            self.deadlines.insert((*deadline, client));
            self.online_heads += usize::from(online);
            queue.listed = Some(online);
        }
    }

    fn unlist(&mut self, client: ClientId) {
        let Some(queue) = self.queues.get_mut(&client) else { return };
        if let (Some(online), Some(Entry { job, deadline, .. })) =
            (queue.listed.take(), queue.entries.front())
        {
            self.heads.remove(&(job.address, job.request.clone(), client));
            self.deadlines.remove(&(*deadline, client));
            self.online_heads -= usize::from(online);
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

    pub fn any_waits_for_online_slave(&self) -> bool {
        self.online_heads > 0
    }
}
