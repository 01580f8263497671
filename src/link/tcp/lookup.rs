//! Resolves a name on a thread of its own, since the system's resolver blocks and cannot be stopped.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::Cause;
use crate::config::Endpoint;
use crate::link::{Waker, Watch};

/// A link has one lookup at a time. This also bounds those that reloads have left behind.
const MOST_THREADS: usize = 512;
/// They share one `connect_timeout`.
const MOST_ADDRESSES: usize = 16;

static THREADS: AtomicUsize = AtomicUsize::new(0);

pub type Resolver = fn(&str, u16) -> io::Result<Vec<SocketAddr>>;

pub fn system_resolver(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    Ok((host, port).to_socket_addrs()?.take(MOST_ADDRESSES).collect())
}

/// Counts as one of [`THREADS`] while it exists.
struct Permit;

impl Permit {
    fn take() -> Option<Self> {
        let (running, permit) = (THREADS.fetch_add(1, Relaxed), Self);
        (running < MOST_THREADS).then_some(permit)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        THREADS.fetch_sub(1, Relaxed);
    }
}

struct Resolution {
    result: OnceLock<Result<Vec<SocketAddr>, Cause>>,
    done: Waker,
}

pub struct Lookup(Arc<Resolution>);

impl Lookup {
    pub fn start(endpoint: &Endpoint, resolver: Resolver) -> Result<Self, Cause> {
        let permit = Permit::take()
            .ok_or_else(|| Cause::Unresolved("too many lookups are unanswered".to_owned()))?;
        let done = Waker::new().map_err(Cause::of_resolving)?;
        let shared = Arc::new(Resolution { result: OnceLock::new(), done });
        let (host, port, lookup) = (endpoint.host.clone(), endpoint.port, Self(shared.clone()));
        let work = move || {
            let _permit = permit;
            shared.result.get_or_init(|| resolver(&host, port).map_err(Cause::of_resolving));
            shared.done.wake();
        };
        std::thread::Builder::new()
            .name("lookup".to_owned())
            .spawn(work)
            .map_err(Cause::of_resolving)?;
        Ok(lookup)
    }

    pub fn result(&self) -> Option<Result<Vec<SocketAddr>, Cause>> {
        self.0.result.get().cloned()
    }

    pub fn watch(&self) -> Watch<'_> {
        self.0.done.watch()
    }
}
