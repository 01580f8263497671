//! The simulated line and devices, for the demo, the tests and the benchmark.

mod devices;
pub mod faults;
pub mod line;
mod master;

#[cfg(test)]
mod line_tests;
#[cfg(test)]
mod receiver_tests;

use std::io;
use std::time::{Duration, Instant};

use devices::DemoDevices;
use faults::DemoFaults;
use line::{Burst, Options, SimulatedLine};

/// How long the devices think before they answer.
const RESPONSE_TIME: Duration = Duration::from_millis(1);

/// A line with the demo's devices on it.
pub fn plug(faults: bool) -> io::Result<SimulatedLine> {
    let (mut devices, mut faults) = (DemoDevices::default(), faults.then(DemoFaults::default));
    let start = Instant::now();
    SimulatedLine::plug(Options::default(), move |frame| {
        let now = start.elapsed();
        let reply = devices.answer(frame, now).map(|bytes| Burst { silence: RESPONSE_TIME, bytes });
        match &mut faults {
            Some(faults) => Vec::from_iter(faults.spoil(frame, reply, now)),
            None => Vec::from_iter(reply),
        }
    })
}

/// A line on which another master polls the demo's devices.
pub fn plug_with_master() -> io::Result<SimulatedLine> {
    let (mut devices, start) = (DemoDevices::default(), Instant::now());
    SimulatedLine::plug_playing(Options::default(), move || {
        master::round(&mut devices, start.elapsed())
    })
}
