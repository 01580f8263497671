//! A healthy slave on a line that loses frames: the same ones, by their number, for any gateway.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::gateway::{Gateway, Settings, Subject};
use crate::line::{Burst, Options, SimulatedLine};
use crate::scenarios::{Figures, figure};
use crate::{Result, slaves};

const BAUD: u32 = 19200;
/// A fixed number, since a fixed time would give each gateway other losses.
const READS: u16 = 400;

pub fn steady(subject: &Subject, _: Duration) -> Result<Figures> {
    poll(subject, 7..=7)
}

pub fn uneven(subject: &Subject, _: Duration) -> Result<Figures> {
    poll(subject, 3..=40)
}

fn poll(subject: &Subject, think_ms: RangeInclusive<u64>) -> Result<Figures> {
    let (mut losses, mut times) = (Rng::with_seed(1), Rng::with_seed(2));
    let lines =
        [SimulatedLine::plug(Options { baud: BAUD, ..Options::default() }, move |request| {
            let silence = Duration::from_millis(times.u64(think_ms.clone()));
            let reply = slaves::reply(request).filter(|_| losses.u8(..100) >= 5);
            Vec::from_iter(reply.map(|bytes| Burst { silence, bytes }))
        })?];
    let keys = "retry_silence = true";
    let settings = Settings { timeout_ms: 250, retries: 1, keys, ..Settings::at(BAUD) };
    let gateway = Gateway::start(subject, &lines, settings)?;
    let mut stream = TcpStream::connect(gateway.address)?;
    stream.set_read_timeout(Some(Duration::from_secs(10)))?;

    let (start, mut failed) = (Instant::now(), 0_u16);
    for number in 0..READS {
        let ([high, low], first) = (number.to_be_bytes(), number % 10 * 2);
        let request = [high, low, 0, 0, 0, 6, 1, 3, 0, first as u8, 0, 2];
        stream.write_all(&request)?;
        let mut reply = vec![0; 6];
        stream.read_exact(&mut reply)?;
        reply.resize(6 + usize::from(reply[5]), 0);
        stream.read_exact(&mut reply[6..])?;
        if reply.get(7) == Some(&0x83) {
            failed += 1;
        } else if reply != slaves::over_tcp(&request, 1, first, 2) {
            return Err(format!("wrong data at {first}").into());
        }
    }
    let rate = f64::from(READS - failed) / start.elapsed().as_secs_f64();
    Ok(vec![
        figure("right replies a second", 1, rate),
        figure("failed reads of 400", 0, failed.into()),
    ])
}
