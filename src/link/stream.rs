//! A socket that a task can wait for again and again, without registering it with tokio each time.

use std::cell::{Cell, OnceCell};
use std::sync::Arc;

use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::task::yield_now;

use super::sys;

const INTEREST: Interest = Interest::READABLE.add(Interest::ERROR);

pub struct Stream {
    pub socket: Arc<Socket>,
    /// Made at the first wait, since a bus that has a thread of its own never needs it.
    registration: OnceCell<Option<AsyncFd<Arc<Socket>>>>,
    /// The last read filled its buffer. The kernel reports only what is new, and not what that left.
    may_hold_more: Cell<bool>,
}

impl Stream {
    pub fn new(socket: Socket) -> Self {
        Self { socket: socket.into(), registration: OnceCell::new(), may_hold_more: false.into() }
    }

    pub fn read(&self, buffer: &mut [u8]) -> rustix::io::Result<usize> {
        let result = rustix::io::read(&self.socket, &mut *buffer);
        self.may_hold_more.set(result == Ok(buffer.len()));
        result
    }

    /// Waits for something to read. Returns `false` at once if the kernel has no room to watch it.
    pub(super) async fn readable(&self) -> bool {
        if self.may_hold_more.get() {
            yield_now().await;
            return true;
        }
        let register = || sys::register_socket(self.socket.clone(), INTEREST);
        let Some(registration) = self.registration.get_or_init(register) else { return false };
        registration.ready(INTEREST).await.map(|mut guard| guard.clear_ready()).is_ok()
    }
}
