//! Accepts TCP connections, with a TLS handshake where the listener wants one.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use rustix::io::Errno;
use rustls::server::Acceptor;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::task::{AbortHandle, JoinSet, spawn_local, yield_now};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::{LazyConfigAcceptor, StartHandshake};

use super::codec::Codec;
use super::session::Session;
use super::tls::{Identity, Tls};
use super::{Listener, stream};
use crate::config::Protocol;
use crate::exchange::{Departure, Rejection};

/// Each holds up to 64 KiB.
const MOST_HANDSHAKES: usize = 32;
/// Of the sockets of a TLS listener that have not sent a whole ClientHello yet.
pub const MOST_SILENT: usize = 128;
/// The same as for a frame that is left half sent.
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// When others wait for its place, a handshake has only this long.
const HANDSHAKE_LIMIT_WHEN_FULL: Duration = Duration::from_secs(1);
/// After a failed accept, which would otherwise spin.
const BACK_OFF: Duration = Duration::from_millis(50);
const NO_HELLO: &str = "it sent nothing, or only part of its first message";

/// A socket whose ClientHello has been read, and not yet answered.
type Hello = StartHandshake<TcpStream>;

/// Never returns. Handshakes are computed on `background`, away from other clients' requests.
pub async fn serve(listener: Rc<Listener>, socket: TcpListener, background: Handle) {
    let (mut silent, mut handshakes) = (Silent::default(), VecDeque::new());
    loop {
        let accepted = tokio::select! {
            biased;
            Some((hello, peer)) = silent.next_to_speak() => {
                make_room(&mut handshakes).await;
                let tls = listener.policy().tls.clone();
                let task = tls.map(|tls| shake_hands(&listener, &tls, hello, peer, &background));
                handshakes.extend(task.map(|task| (Instant::now(), task)));
                continue;
            }
            accepted = socket.accept() => accepted,
        };
        let (tcp, peer) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                if let Some(Errno::MFILE | Errno::NFILE) = Errno::from_io_error(&error) {
                    listener.reject(None, Rejection::Descriptors, "");
                    if !silent.close_oldest(&listener) {
                        listener.clients.evict(true, Departure::Displaced);
                    }
                }
                sleep(BACK_OFF).await;
                continue;
            }
        };
        if !listener.lets_in(peer) {
            continue;
        }
        let protocol = listener.policy().config.protocol;
        if protocol == Protocol::Tls {
            silent.add(&listener, tcp, peer);
        } else if let Some(session) = Session::open(&listener, peer, Identity::default()) {
            let codec = if protocol == Protocol::RtuOverTcp { Codec::Rtu } else { Codec::Mbap };
            spawn_local(stream::serve(tcp, codec, session));
        }
        // In a storm of connections, each gets to show its request before it can be evicted.
        yield_now().await;
    }
}

/// Sockets that have not sent a whole ClientHello. They wait here, so that they take no handshake's
/// place. rustls keeps at most 64 KiB for each, and only parses it.
#[derive(Default)]
struct Silent {
    tasks: JoinSet<Option<(Hello, SocketAddr)>>,
    by_age: VecDeque<(SocketAddr, AbortHandle)>,
}

impl Silent {
    fn add(&mut self, listener: &Rc<Listener>, tcp: TcpStream, peer: SocketAddr) {
        self.by_age.retain(|(_, task)| !task.is_finished());
        if self.by_age.len() >= MOST_SILENT {
            self.close_oldest(listener);
        }
        let listener = listener.clone();
        let task = self.tasks.spawn_local(async move {
            let hello = LazyConfigAcceptor::new(Acceptor::default(), tcp);
            let why = match timeout(HANDSHAKE_LIMIT, hello).await {
                Ok(Ok(hello)) => return Some((hello, peer)),
                Ok(Err(error)) => error.to_string(),
                Err(_) => NO_HELLO.to_owned(),
            };
            listener.reject(Some(peer), Rejection::Handshake, &why);
            None
        });
        self.by_age.push_back((peer, task));
    }

    /// Says whether there was one.
    fn close_oldest(&mut self, listener: &Listener) -> bool {
        self.by_age.retain(|(_, task)| !task.is_finished());
        let Some((peer, task)) = self.by_age.pop_front() else { return false };
        task.abort();
        listener.reject(Some(peer), Rejection::Handshake, NO_HELLO);
        true
    }

    /// `None` if there are no sockets. Cancel safe.
    async fn next_to_speak(&mut self) -> Option<(Hello, SocketAddr)> {
        loop {
            if let Ok(Some(speaking)) = self.tasks.join_next().await? {
                return Some(speaking);
            }
        }
    }
}

async fn make_room(handshakes: &mut VecDeque<(Instant, AbortHandle)>) {
    loop {
        handshakes.retain(|(_, task)| !task.is_finished());
        match handshakes.front() {
            Some((began, oldest)) if handshakes.len() >= MOST_HANDSHAKES => {
                if began.elapsed() >= HANDSHAKE_LIMIT_WHEN_FULL {
                    oldest.abort();
                }
                sleep(Duration::from_millis(2)).await;
            }
            _ => return,
        }
    }
}

/// The peer is a client only once it has shown its certificate, so a stranger evicts nobody.
fn shake_hands(
    listener: &Rc<Listener>,
    tls: &Tls,
    hello: Hello,
    peer: SocketAddr,
    background: &Handle,
) -> AbortHandle {
    let server = tls.server.clone();
    let handshake = background.spawn(async {
        timeout(HANDSHAKE_LIMIT, hello.into_stream(server)).await.map(|done| done.map(Box::new))
    });
    let (abort, listener, tls) = (handshake.abort_handle(), listener.clone(), tls.clone());
    spawn_local(async move {
        let identified = match handshake.await {
            Ok(Ok(Ok(stream))) => {
                // Checked again, since the session may be resumed or the policy reloaded.
                let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
                let identity = listener.policy().tls.as_ref().map(|tls| tls.identify(chain));
                identity.unwrap_or(Err(String::new())).map(|identity| (stream, identity))
            }
            Ok(Ok(Err(error))) => Err(tls.explain(&error)),
            Ok(Err(_)) | Err(_) => Err("it took too long".to_owned()),
        };
        match identified {
            Ok((stream, identity)) if listener.lets_in(peer) => {
                if let Some(session) = Session::open(&listener, peer, identity) {
                    stream::serve(stream, Codec::Mbap, session).await;
                }
            }
            Ok(_) => {}
            Err(why) => listener.reject(Some(peer), Rejection::Handshake, &why),
        }
    });
    abort
}
