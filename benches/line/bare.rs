//! The control: a loop that does nothing but write, read and sleep t3.5. What it loses is lost in
//! the simulator and the kernel, and no gateway can win it back.

use std::fs::File;
use std::io::{Read, Write};
use std::num::NonZeroU64;
use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};

use crate::line::{SimulatedLine, t35};
use crate::{Result, slaves};

/// Saturates each line from a thread of its own, and returns when that was.
pub fn saturate(lines: &[SimulatedLine], baud: u32, length: Duration) -> Result<Range<Instant>> {
    let start = Instant::now();
    let end = start + length;
    thread::scope(|scope| {
        let loops: Vec<_> =
            lines.iter().map(|line| scope.spawn(move || poll(line, baud, end))).collect();
        loops.into_iter().try_for_each(|thread| thread.join().expect("the loop does not panic"))
    })?;
    Ok(start..end)
}

fn poll(line: &SimulatedLine, baud: u32, end: Instant) -> Result<()> {
    rustix::thread::set_current_timer_slack(NonZeroU64::new(1))?;
    let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
    let mut port = File::from(rustix::fs::open(line.path(), flags, Mode::empty())?);
    let request = slaves::frame(&[1, 3, 0, 0, 0, 8]);
    let expected = slaves::reply(&request).ok_or("the slaves do not know the request")?;
    let mut reply = vec![0; expected.len()];
    while Instant::now() < end {
        port.write_all(&request)?;
        port.read_exact(&mut reply)?;
        if reply != expected {
            return Err("the bare loop got wrong data".into());
        }
        thread::sleep(t35(baud));
    }
    Ok(())
}
