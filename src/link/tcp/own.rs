//! The addresses that this process listens on. A bus that connected to one would pass each request
//! back to itself. The configuration cannot rule that out: it knows neither what a name resolves
//! to, nor which addresses this machine has.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Mutex;

use crate::sync::lock;

static LISTENING: Mutex<Vec<(SocketAddr, bool)>> = Mutex::new(Vec::new());

/// While it exists, no bus connects to this address. It holds that, and whether it takes IPv4.
pub struct OwnListener((SocketAddr, bool));

impl OwnListener {
    /// `v6_only` is the socket's option of that name.
    pub fn new(address: SocketAddr, v6_only: bool) -> Self {
        let entry = (address, address.is_ipv4() || !v6_only);
        lock(&LISTENING).push(entry);
        Self(entry)
    }
}

impl Drop for OwnListener {
    fn drop(&mut self) {
        let mut listening = lock(&LISTENING);
        if let Some(index) = listening.iter().position(|entry| *entry == self.0) {
            listening.swap_remove(index);
        }
    }
}

pub(super) fn is_own(target: SocketAddr) -> bool {
    let listening = lock(&LISTENING).clone();
    listening.into_iter().any(|(address, takes_v4)| reaches(target, address, takes_v4))
}

/// Whether a connection to `target` arrives at a socket of this machine on `listening`.
pub fn reaches(target: SocketAddr, listening: SocketAddr, takes_v4: bool) -> bool {
    let ip = target.ip().to_canonical();
    let takes_family = if ip.is_ipv4() { takes_v4 } else { listening.is_ipv6() };
    target.port() == listening.port()
        && (ip == listening.ip()
            || listening.ip().is_unspecified() && takes_family && is_local(target))
}

/// The kernel reaches an address of its own from that same address. Asking it sends nothing.
fn is_local(target: SocketAddr) -> bool {
    let any: SocketAddr = if target.is_ipv4() { ([0; 4], 0).into() } else { ([0; 16], 0).into() };
    let source = || {
        let socket = UdpSocket::bind(any)?;
        socket.connect(target)?;
        socket.local_addr()
    };
    let ip = target.ip().to_canonical();
    ip.is_loopback() || ip.is_unspecified() || source().is_ok_and(|from| from.ip() == target.ip())
}
