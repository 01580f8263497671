//! Modbus TCP frames in datagrams. Each source address and port is a client.

use std::cell::RefCell;
use std::collections::hash_map::{Entry, HashMap};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use tokio::net::UdpSocket;
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::task::{spawn_local, yield_now};
use tokio::time::Instant;

use super::Listener;
use super::codec::{Codec, Decoded};
use super::dispatch::Terms;
use super::repeats::Repeats;
use super::session::{MOST_OUTSTANDING, Message, Session};
use super::stream::sleep_until_some;
use super::tls::Identity;
use crate::exchange::{Departure, Rejection};
use crate::protocol::mbap;

/// UDP has no close, so a peer is forgotten after this, unless `idle_timeout` says otherwise.
const IDLE_LIMIT: Duration = Duration::from_secs(10);

struct Server {
    listener: Rc<Listener>,
    socket: UdpSocket,
    peers: RefCell<HashMap<SocketAddr, Sender<Message>>>,
}

/// Never returns.
pub async fn serve(listener: Rc<Listener>, socket: UdpSocket) {
    let server = Rc::new(Server { listener, socket, peers: RefCell::default() });
    // One byte more, so that a datagram that is too long does not pass for one that fits.
    let mut datagram = [0; mbap::MAX_FRAME + 1];
    loop {
        if let Ok((size, peer)) = server.socket.recv_from(&mut datagram).await {
            server.dispatch(&datagram[..size], peer);
        }
        yield_now().await;
    }
}

impl Server {
    fn dispatch(self: &Rc<Self>, datagram: &[u8], peer: SocketAddr) {
        if !self.listener.lets_in(peer) {
            return;
        }
        let request = match Codec::Mbap.decode(datagram, true) {
            Decoded::Request(request, size) if size == datagram.len() => request,
            _ if mbap::has_wrong_length(datagram) => {
                return self.listener.reject(Some(peer), Rejection::DatagramLength, "");
            }
            _ => return self.listener.reject(Some(peer), Rejection::NotModbus, ""),
        };
        let mut peers = self.peers.borrow_mut();
        if let Entry::Vacant(place) = peers.entry(peer) {
            let Some(session) = Session::open(&self.listener, peer, Identity::default()) else {
                return;
            };
            let (sender, requests) = mpsc::channel(MOST_OUTSTANDING);
            place.insert(sender);
            spawn_local(self.clone().attend(peer, session, requests));
        }
        if peers.get(&peer).is_some_and(|sender| sender.try_send(request).is_err()) {
            self.listener.reject(Some(peer), Rejection::Flood, "");
        }
    }

    async fn attend(
        self: Rc<Self>,
        peer: SocketAddr,
        mut session: Session,
        mut requests: Receiver<Message>,
    ) {
        let (handle, mut repeats) = (session.handle.clone(), Repeats::default());
        session.departure = loop {
            while let Some((request, reply)) = session.take_answer() {
                repeats.answered(&request, reply.clone(), Instant::now());
                self.reply(peer, request, reply).await;
            }
            if let Some(why) = handle.must_close() {
                break why;
            }
            let deadline = session.idle_deadline(Some(IDLE_LIMIT));
            tokio::select! {
                biased;
                () = handle.woken() => {}
                Some(request) = requests.recv() => {
                    // An impatient client's repeat, or the network's, must not write twice.
                    if session.is_pending(&request) {
                        continue;
                    }
                    if let Some(reply) = repeats.stored(&request, Instant::now()) {
                        self.reply(peer, request, reply).await;
                    } else if session.has_room() {
                        repeats.submitted(&request);
                        session.submit(request, Terms::default());
                    } else {
                        self.listener.reject(Some(peer), Rejection::Flood, "");
                    }
                }
                () = session.receive() => {}
                () = sleep_until_some(deadline) => break Departure::Idle,
            }
        };
        self.peers.borrow_mut().remove(&peer);
    }

    async fn reply(&self, peer: SocketAddr, request: Message, reply: Option<Bytes>) {
        let Some(pdu) = reply else { return };
        let mut datagram = Vec::new();
        Codec::Mbap.encode(&Message { pdu, ..request }, &mut datagram);
        // A datagram may be lost on the way anyhow.
        let _ = self.socket.send_to(&datagram, peer).await;
    }
}
