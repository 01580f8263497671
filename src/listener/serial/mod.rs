//! A master on a serial line, as a client.
//!
//! [`responder`] decides when to talk, with the help of [`frames`] and [`echo`]. All three are pure.
//! [`port`] joins them to a real port on a thread of its own. This file passes the master's requests
//! through a [`Session`], on the listeners' thread, like any other client's.

mod echo;
mod frames;
mod port;
mod responder;

#[cfg(test)]
mod tests;

use std::io;
use std::rc::Rc;

use super::Listener;
use super::dispatch::Terms;
use super::session::{Message, Session};
use super::tls::Identity;
use crate::config::SerialListener;
use crate::exchange::{Departure, Event, Peer, Rejection};
use crate::protocol::BROADCAST;
use port::{Report, Thread};
pub use responder::Notice;
#[cfg(any(test, fuzzing))]
pub use responder::{Action, Responder};

/// Returns when the listener has stopped and its port is closed. After a reload, the port may be
/// `handed_over` by a bus or listener that has yet to close it.
pub async fn serve(
    listener: Rc<Listener>,
    config: SerialListener,
    handed_over: bool,
) -> io::Result<()> {
    let peer = Peer::Serial(config.port.device.display().to_string().into());
    let (thread, mut reports) = Thread::start(&listener.name, config, handed_over)?;
    let (mut master, mut stopping) = (None::<Master>, false);
    loop {
        let answered = async {
            match &mut master {
                Some(master) => master.session.receive().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            report = reports.recv() => match report {
                Some(Report::Notice(Notice::Dropped(why))) => listener.reject(None, why, ""),
                Some(Report::Notice(notice)) => {
                    master = master.or_else(|| Master::new(&listener, &peer));
                    if let Some(master) = &mut master { master.take(notice); }
                }
                Some(Report::Port(result)) => {
                    master = None;
                    let result = result.as_ref().map(|()| &peer).map_err(String::as_str);
                    if !stopping {
                        listener.telemetry.record(Event::Listening { listener: &listener.name, result });
                    }
                }
                None => break,
            },
            () = answered => {}
            () = listener.stopped(), if !stopping => {
                stopping = true;
                thread.stop();
            }
        }
        master.iter_mut().for_each(|master| master.advance(&thread));
    }
    assert!(stopping, "the thread of listener `{}` has died", listener.name);
    if let Some(master) = &mut master {
        master.session.departure = Departure::Shutdown;
        while master.broadcasts > 0 {
            master.session.receive().await;
            master.advance(&thread);
        }
    }
    Ok(())
}

/// The master is a client from its first request until its port closes.
struct Master {
    session: Session,
    /// Broadcasts that have not gone out yet.
    broadcasts: usize,
    /// A request waits here for those, so that it can be withdrawn without them.
    waiting: Option<(Message, Terms)>,
}

impl Master {
    fn new(listener: &Rc<Listener>, peer: &Peer) -> Option<Self> {
        let session = Session::open(listener, peer.clone(), Identity::default())?;
        Some(Self { session, broadcasts: 0, waiting: None })
    }

    fn take(&mut self, notice: Notice) {
        match notice {
            Notice::Request { number, address, pdu, start_by } => {
                let terms = Terms { deadline: Some(start_by), ..Terms::default() };
                self.waiting = Some((Message { transaction: number, unit: address, pdu }, terms));
            }
            Notice::Withdrawal if self.waiting.take().is_some() => {}
            Notice::Withdrawal => self.session.withdraw(),
            Notice::Broadcast(pdu) if self.session.has_room() => {
                self.broadcasts += 1;
                let request = Message { transaction: 0, unit: BROADCAST, pdu };
                self.session.submit(request, Terms::default());
            }
            Notice::Broadcast(_) => self.session.report(Rejection::Flood),
            Notice::Dropped(why) => self.session.report(why),
        }
    }

    fn advance(&mut self, thread: &Thread) {
        while let Some((request, reply)) = self.session.take_answer() {
            match request.unit {
                BROADCAST => self.broadcasts -= 1,
                _ => thread.answer(request.transaction, reply),
            }
        }
        let may_start = self.broadcasts == 0 && self.session.has_room();
        if let Some((request, terms)) = self.waiting.take_if(|_| may_start) {
            self.session.submit(request, terms);
        }
    }
}
