//! Sends a frame where this process switches the line driver: `direction = "rts"` or `"gpio"`.
//!
//! A late release loses a quick slave's reply. So from enabling the driver to releasing it, the
//! thread has real-time priority and only sleeps and looks at the transmitter. It takes no lock and
//! reads no byte, so nothing on the line or the network can make it work at that priority.
//!
//! `benches/release.rs` includes this file, `realtime.rs` and `../sys.rs` by their paths.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::realtime::Realtime;

/// A frame that is still in the driver this long after its computed end is not going to leave.
pub const DRAIN_LIMIT: Duration = Duration::from_millis(100);
/// The shortest sleep between two looks at a transmitter that is not empty yet.
const SHORTEST_LOOK: Duration = Duration::from_micros(20);
/// At the lowest rates, a frame lasts longer than the watchdog waits.
const LONGEST_SLEEP: Duration = Duration::from_millis(250);

pub trait Transmitter {
    type Error;
    const STUCK: Self::Error;

    /// Enables or releases the line driver.
    fn drive(&mut self, on: bool) -> Result<(), Self::Error>;
    fn write(&mut self, frame: &[u8]) -> Result<(), Self::Error>;
    /// Whether the last stop bit has left.
    fn is_empty(&mut self) -> Result<bool, Self::Error>;
}

#[derive(Clone, Copy, Default)]
pub struct Timing {
    pub before: Duration,
    /// The frame's time on the wire. Ptys and USB adapters report "empty" too early.
    pub wire: Duration,
    pub after: Duration,
    pub realtime: bool,
}

/// Returns when the driver was released, which it is after an error too.
/// `alive` is called now and then during a long frame, and must not block.
pub fn send<T: Transmitter>(
    transmitter: &mut T,
    frame: &[u8],
    timing: Timing,
    alive: &dyn Fn(),
) -> Result<Instant, T::Error> {
    let _priority = timing.realtime.then(Realtime::enter);
    let sent = transmitter.drive(true).and_then(|()| {
        sleep(timing.before);
        transmitter.write(frame)?;
        drain(transmitter, Instant::now() + timing.wire, alive)?;
        sleep(timing.after);
        Ok(())
    });
    let released = transmitter.drive(false);
    sent.and(released).map(|()| Instant::now())
}

fn drain<T: Transmitter>(
    transmitter: &mut T,
    ends: Instant,
    alive: &dyn Fn(),
) -> Result<(), T::Error> {
    while let Some(left) = ends.checked_duration_since(Instant::now()) {
        alive();
        sleep(left.min(LONGEST_SLEEP));
    }
    loop {
        let late = ends.elapsed();
        if transmitter.is_empty()? {
            return Ok(());
        }
        if late > DRAIN_LIMIT {
            return Err(T::STUCK);
        }
        // Looking ever less often bounds the work for one frame at about 65 looks.
        sleep(SHORTEST_LOOK.max(late / 8));
    }
}
