//! One connection that is only made to see whether it can be.

use std::time::{Duration, Instant};

use super::visit::Visit;
use super::{Cause, Sockets, SystemSockets, resolve};
use crate::config::Network;
use crate::link::{Timer, Waker};

/// A device that has no room for another client mostly hangs up within this.
const MOMENT: Duration = Duration::from_millis(100);

/// Blocks until the device has taken a connection and kept it for a moment. It sends nothing.
pub fn probe(config: &Network) -> Result<(), Cause> {
    let (waker, mut timer) = (Waker::new()?, Timer::for_this_thread());
    let mut sockets = SystemSockets::new(config.clone(), resolve, Instant::now());
    sockets.dial(Instant::now());
    let mut visit = loop {
        match sockets.dialled(Instant::now()) {
            Some(result) => break Visit::new(result?, Instant::now()),
            None => timer.wait(&waker, sockets.watch(), Some(sockets.dial_deadline())),
        }
    };
    let until = visit.accepted_at + MOMENT;
    while Instant::now() < until {
        timer.wait(&waker, sockets.watch(), Some(until));
        let count = sockets.receive(&mut [0; 512]).ok_or(Cause::HangsUp)?;
        if visit.is_flooded(count, Instant::now()) {
            return Err(Cause::Floods);
        }
    }
    Ok(())
}
