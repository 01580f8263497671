//! A master on a serial line, as a client.
//!
//! [`responder`] decides when to talk, with the help of [`frames`] and [`echo`]. All three are pure.
//! [`port`] joins them to a real port on a thread of its own. [`master`] passes the requests on,
//! on the listeners' thread, like any other client's.

mod echo;
mod frames;
mod master;
mod port;
mod responder;

#[cfg(test)]
mod tests;

use std::io;
use std::rc::Rc;

use super::Listener;
use crate::config::SerialListener;
use crate::exchange::{Event, Peer};
use master::SerialMaster;
use port::{PortNews, Thread};
pub use responder::Notice;
#[cfg(any(test, fuzzing))]
pub use responder::{Instruction, Responder};

/// Returns when the listener has stopped and its port is closed. After a reload, the port may be
/// `handed_over` by a bus or listener that has yet to close it.
pub async fn serve(
    listener: Rc<Listener>,
    config: SerialListener,
    handed_over: bool,
) -> io::Result<()> {
    let peer = Peer::Serial(config.port.device.display().to_string().into());
    let (thread, mut reports) = Thread::start(&listener.name, config, handed_over)?;
    let (mut master, mut stopping) = (None::<SerialMaster>, false);
    loop {
        let answered = async {
            match &mut master {
                Some(master) => master.receive().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            biased;
            report = reports.recv() => match report {
                Some(PortNews::Notice(Notice::Dropped(why))) => listener.reject(None, why, ""),
                Some(PortNews::Notice(notice)) => {
                    master = master.or_else(|| SerialMaster::new(&listener, &peer));
                    if let Some(master) = &mut master { master.take(notice); }
                }
                Some(PortNews::Port(result)) => {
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
    if let Some(master) = master {
        master.finish().await;
    }
    Ok(())
}
