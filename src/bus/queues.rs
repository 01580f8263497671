//! The waiting requests: a queue for each connection, of which only the head can be served.
//!
//! A connection has at most 16 requests outstanding, which bounds its queue.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use bytes::Bytes;

use super::ClientId;
use super::waiter::{Standing, Waiter};

pub struct Queue<T> {
    waiters: VecDeque<Waiter<T>>,
    /// Whether the head is in the indexes.
    is_listed: bool,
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

    pub fn head(&self, client: ClientId) -> Option<&Waiter<T>> {
        self.queues.get(&client)?.waiters.front()
    }

    /// Takes the head out of the indexes, so that it may be changed, and numbers it if it is new.
    /// A read's `queue_timeout` begins here: it does not run behind its own connection's requests.
    pub fn head_mut(&mut self, client: ClientId, deadline: Instant) -> Option<&mut Waiter<T>> {
        self.unlist(client);
        let head = self.queues.get_mut(&client)?.waiters.front_mut()?;
        if head.number.is_none() {
            self.numbered += 1;
            head.number = Some(self.numbered);
            head.extend(deadline);
        }
        Some(head)
    }

    /// Returns whether `waiter` is the head.
    pub fn push(&mut self, waiter: Waiter<T>) -> bool {
        let empty = || Queue {
            waiters: VecDeque::with_capacity(1),
            is_listed: false,
            sending: false,
            half_closed: false,
        };
        let queue = self.queues.entry(waiter.job.client).or_insert_with(empty);
        queue.waiters.push_back(waiter);
        self.length += 1;
        queue.waiters.len() == 1
    }

    /// Makes `waiter` the head again, unless its client has gone.
    pub fn put_back(&mut self, waiter: Waiter<T>) {
        self.unlist(waiter.job.client);
        if let Some(queue) = self.queues.get_mut(&waiter.job.client) {
            queue.waiters.push_front(waiter);
            self.length += 1;
        }
    }

    pub fn pop(&mut self, client: ClientId) -> Option<Waiter<T>> {
        self.unlist(client);
        let waiter = self.queues.get_mut(&client)?.waiters.pop_front()?;
        self.length -= 1;
        Some(waiter)
    }

    pub fn remove(&mut self, client: ClientId) -> VecDeque<Waiter<T>> {
        self.unlist(client);
        let waiters = self.queues.remove(&client).map(|queue| queue.waiters).unwrap_or_default();
        self.length -= waiters.len();
        waiters
    }

    /// The head waits for the line, as its standing says.
    pub fn list(&mut self, client: ClientId) {
        self.unlist(client);
        let Some(queue) = self.queues.get_mut(&client) else { return };
        if let Some(head @ Waiter { job, .. }) = queue.waiters.front() {
            self.heads.insert((job.address, job.request.clone(), client));
            self.deadlines.extend(head.deadline().map(|deadline| (deadline, client)));
            self.ready_heads += usize::from(head.standing == Standing::Ready);
            queue.is_listed = true;
        }
    }

    fn unlist(&mut self, client: ClientId) {
        let Some(queue) = self.queues.get_mut(&client) else { return };
        if std::mem::take(&mut queue.is_listed)
            && let Some(head @ Waiter { job, .. }) = queue.waiters.front()
        {
            self.heads.remove(&(job.address, job.request.clone(), client));
            head.deadline().map(|deadline| self.deadlines.remove(&(deadline, client)));
            self.ready_heads -= usize::from(head.standing == Standing::Ready);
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
        let own = self.queues.get(&client).is_some_and(|queue| queue.is_listed)
            && self.head(client).is_some_and(|head| head.standing == Standing::Ready);
        self.ready_heads > usize::from(own)
    }
}
