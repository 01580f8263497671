//! One connection that is only made to see whether it can be.

use std::time::Instant;

use super::dial::Dialer;
use super::session::{EndedBy, Session};
use super::{Cause, resolve};
use crate::config::Network;
use crate::link::{Timer, Waker, Watch};

/// Blocks until the device has taken a connection and kept it for a moment. It sends nothing.
pub fn probe(config: &Network) -> Result<(), Cause> {
    let (waker, mut timer) = (Waker::new()?, Timer::for_this_thread());
    let mut dialer = Dialer::new(config.clone(), resolve, Instant::now());
    dialer.begin(Instant::now());
    let mut session = loop {
        match dialer.poll(Instant::now()) {
            Some(result) => break Session::new(result?, Instant::now()),
            None => timer.wait(&waker, dialer.watch(), Some(dialer.deadline())),
        }
    };
    while Instant::now() < session.lasts_at {
        timer.wait(&waker, Some(Watch::Readable(session.connection.fd())), Some(session.lasts_at));
        session.receive(&mut [0; 512], Instant::now()).map_err(|by| match by {
            EndedBy::Device => Cause::HangsUp,
            EndedBy::Us => Cause::Floods,
        })?;
    }
    session.connection.part_gently();
    Ok(())
}
