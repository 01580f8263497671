//! `rtugate monitor`

mod capture;
mod lines;
mod stream;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use super::net::{refused, runtime};
use super::{Failure, tell};
use crate::config::Ranges;
use crate::sync::lock;
use crate::telemetry::monitor::{Filter, What};
use capture::Capture;
use lines::Printer;
use stream::Feed;

/// Received bytes are shown once no more have come for this long. It is well above the 16 ms
/// for which a USB adapter holds bytes back, and too short for a person to notice.
const SETTLE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// The gateway's HTTP address
    #[arg(value_name = "HOST[:PORT]", default_value = "127.0.0.1:9502")]
    address: String,
    /// Only this bus. May be repeated
    #[arg(long, value_name = "NAME")]
    bus: Vec<String>,
    /// Only these unit ids, such as 1-3,7
    #[arg(short, long, alias = "units", value_name = "RANGES", value_parser = super::client::values::units)]
    unit: Vec<Ranges>,
    /// Only requests that failed, and faults on the line
    #[arg(long)]
    faults: bool,
    /// Also show the bytes of each request and reply
    #[arg(long)]
    raw: bool,
    /// Also show every byte that a bus sends and receives, noise too
    #[arg(long, conflicts_with_all = ["unit", "faults"])]
    wire: bool,
    /// Also write a capture for Wireshark. With -, write only that, to standard output
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Stop after so many requests
    #[arg(short = 'n', long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
}

/// What has been seen so far. Whoever holds its lock finds the capture whole.
#[derive(Default)]
struct Totals {
    requests: u64,
    lost: u64,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let totals = Arc::new(Mutex::new(Totals::default()));
    let result = runtime()?.block_on(async {
        let listen = |kind| signal(kind).map_err(refused);
        let (mut interrupt, mut terminate) =
            (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
        // Output can block for good, as into a pager, and Ctrl-C must work even then.
        let ((done, ended), totals) = (oneshot::channel(), totals.clone());
        let work = move || done.send(runtime().and_then(|it| it.block_on(follow(args, &totals))));
        std::thread::Builder::new().spawn(work).map_err(refused)?;
        tokio::select! {
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            result = ended => result.unwrap_or_else(|error| Err(refused(error))),
        }
    });
    // Only a capture into a pipe that nobody reads holds the lock for long.
    let limit = Instant::now() + Duration::from_secs(2);
    while Instant::now() < limit {
        if let Ok(totals) = totals.try_lock() {
            if result.is_ok() {
                tell(format_args!(
                    "Requests seen: {}. Events lost: {}.",
                    totals.requests, totals.lost
                ));
            }
            // No further packet may begin while the process ends.
            std::mem::forget(totals);
            break;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    result
}

async fn follow(args: Args, totals: &Mutex<Totals>) -> Result<(), Failure> {
    let Args { address, bus, unit, faults, raw, wire, pcap, count } = args;
    let units =
        (0..=u8::MAX).filter(|&id| unit.iter().any(|ids| ids.contains(id.into()))).collect();
    let mut stream = Feed::open(&address, &Filter { buses: bus, units, faults, wire }).await?;
    // Only now, so that a wrong address does not cost an earlier capture.
    let mut capture = pcap.as_deref().map(Capture::create).transpose()?;
    let mut printer =
        (!capture.as_ref().is_some_and(Capture::is_stdout)).then(|| Printer::new(raw));
    tell(format_args!("Watching the gateway at {address}. Times are UTC. Ctrl-C stops."));
    let mut is_read = printer.as_mut().map_or(Ok(true), Printer::heading)?;
    while is_read && count.is_none_or(|count| lock(totals).requests < count) {
        let record = match printer.as_mut().filter(|printer| printer.holds_bytes()) {
            None => stream.next().await?,
            Some(printer) => match tokio::time::timeout(SETTLE, stream.next()).await {
                Ok(record) => record?,
                Err(_) => {
                    is_read = printer.flush()?;
                    continue;
                }
            },
        };
        match &record.what {
            // A part is not a request that a client sent.
            What::Exchange(traffic) if traffic.part_of.is_none() => {
                let mut totals = lock(totals);
                if let Some(capture) = &mut capture {
                    is_read = capture.add(record.time_us, traffic)?;
                }
                totals.requests += 1;
            }
            What::Lost { count } => {
                lock(totals).lost += count;
                if printer.is_none() {
                    tell(lines::lost(*count));
                }
            }
            What::Revoked => {
                let cure = "Put this address back into `monitor_allow`, or watch on the gateway";
                return Err(Failure::Runtime(format!("a reload took the access away. {cure}")));
            }
            _ => {}
        }
        if let Some(printer) = &mut printer {
            is_read &= printer.show(&record)?;
        }
    }
    Ok(())
}
