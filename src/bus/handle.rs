//! How the rest of the gateway talks to a running bus. [`super::worker`] is the other end.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::{Notify, SetOnce, mpsc};

use super::{Answer, ClientId, Job};
use crate::config;
use crate::exchange::Client;
use crate::link::Waker;
use crate::sync::lock;

/// Who asked, and where the reply goes.
#[derive(Debug)]
pub struct Ticket {
    pub client: Arc<Client>,
    pub unit: u8,
    /// As in an [`Exchange`].
    pub part_of: Option<u8>,
    /// When the client asked, which can be before the bus was.
    pub asked: Instant,
    /// Comes back in the [`Reply`].
    pub number: u64,
    /// Must have room for every request that the client has outstanding.
    /// They are boxed, since a channel sets aside room for 32.
    pub replies: mpsc::Sender<Box<Reply>>,
}

#[derive(Debug)]
pub struct Reply {
    pub number: u64,
    pub answer: Answer,
}

pub(super) enum Order {
    Submit(Job<Ticket>),
    HalfClose(ClientId),
    Close(ClientId),
    /// With the time of the reload. Requests from then on were routed under these settings.
    Reconfigure(Box<config::Bus>, Instant),
    Stop,
}

#[derive(Default)]
struct Mailbox {
    /// Bounded by the clients' outstanding requests.
    messages: Vec<Order>,
    is_shut: bool,
    /// Whether `waker` wakes the worker, or `notify`.
    has_thread: bool,
}

struct Channel {
    inbox: Mutex<Mailbox>,
    waker: Waker,
    notify: Notify,
    turned: AtomicBool,
    /// Set when the worker has given up its link for good.
    closed: SetOnce<()>,
}

#[derive(Clone)]
pub struct Handle(Arc<Channel>);

impl Handle {
    /// Messages wait until [`super::run`] serves it.
    pub fn new() -> io::Result<Self> {
        let (inbox, notify, closed) = Default::default();
        let (waker, turned) = (Waker::new()?, true.into());
        Ok(Self(Arc::new(Channel { inbox, waker, notify, turned, closed })))
    }

    /// Returns `false` if the bus has stopped. Otherwise the job will get its reply.
    #[must_use]
    pub fn submit(&self, job: Job<Ticket>) -> bool {
        self.send(Order::Submit(job))
    }

    pub fn half_close(&self, client: ClientId) {
        self.send(Order::HalfClose(client));
    }

    /// Must follow a client's last job, to free what the bus keeps about it.
    pub fn close(&self, client: ClientId) {
        self.send(Order::Close(client));
    }

    pub fn reconfigure(&self, config: config::Bus) {
        self.send(Order::Reconfigure(config.into(), Instant::now()));
    }

    /// Finishes the transaction on the line, answers what is queued, and closes the port.
    pub fn stop(&self) {
        self.send(Order::Stop);
    }

    /// Whether the worker has gone round its loop since the last call, which wakes it for that.
    pub fn has_turned(&self) -> bool {
        let turned = self.0.turned.swap(false, Relaxed);
        let has_thread = lock(&self.0.inbox).has_thread;
        self.wake(has_thread);
        turned
    }

    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    fn send(&self, message: Order) -> bool {
        let mut inbox = lock(&self.0.inbox);
        if inbox.is_shut {
            return false;
        }
        inbox.messages.push(message);
        let (is_first, has_thread) = (inbox.messages.len() == 1, inbox.has_thread);
        drop(inbox);
        if is_first {
            self.wake(has_thread);
        }
        true
    }

    fn wake(&self, has_thread: bool) {
        if has_thread { self.0.waker.wake() } else { self.0.notify.notify_one() }
    }
}

/// The worker's end.
impl Handle {
    /// The worker must take its messages after this, before it first sleeps.
    pub(super) fn set_has_thread(&self, has_thread: bool) {
        lock(&self.0.inbox).has_thread = has_thread;
    }

    pub(super) fn waker(&self) -> &Waker {
        &self.0.waker
    }

    pub(super) fn notify(&self) -> &Notify {
        &self.0.notify
    }

    /// Swaps them for the `empty` ones. After the last time, the handle takes no more.
    pub(super) fn take_messages(&self, empty: &mut Vec<Order>, is_last: bool) {
        let mut inbox = lock(&self.0.inbox);
        std::mem::swap(&mut inbox.messages, empty);
        inbox.is_shut = is_last;
    }

    pub(super) fn note_turn(&self) {
        self.0.turned.store(true, Relaxed);
    }

    pub(super) fn announce_closed(&self) {
        let _ = self.0.closed.set(());
    }

    pub(super) async fn closed(&self) {
        self.0.closed.wait().await;
    }
}
