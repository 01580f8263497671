//! `rtugate monitor`

mod capture;
mod lines;
mod stream;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

use super::{Failure, tell};
use crate::config::Ranges;
use crate::sync::lock;
use crate::telemetry::monitor::{Filter, What};
use capture::Capture;
use lines::Printer;
use stream::Stream;

/// Received bytes are shown once no more have come for this long.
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
    #[arg(short, long, alias = "units", value_name = "RANGES", value_parser = super::client::values::units::<0>)]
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
struct Progress {
    requests: u64,
    lost: u64,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let progress = Arc::new(Mutex::new(Progress::default()));
    let result = runtime()?.block_on(async {
        let listen = |kind| signal(kind).map_err(system);
        let (mut interrupt, mut terminate) =
            (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
        // Output can block for good, as into a pager, and Ctrl-C must work even then.
        let ((done, ended), progress) = (oneshot::channel(), progress.clone());
        let work = move || done.send(runtime().and_then(|it| it.block_on(follow(args, &progress))));
        std::thread::Builder::new().spawn(work).map_err(system)?;
        tokio::select! {
            _ = interrupt.recv() => Ok(()),
            _ = terminate.recv() => Ok(()),
            result = ended => result.unwrap_or_else(|error| Err(system(error))),
        }
    });
    // Only a capture into a pipe that nobody reads holds the lock for long.
    let limit = Instant::now() + Duration::from_secs(2);
    while Instant::now() < limit {
        if let Ok(progress) = progress.try_lock() {
            if result.is_ok() {
                tell(format_args!(
                    "Requests seen: {}. Events lost: {}.",
                    progress.requests, progress.lost
                ));
            }
            // No further packet may begin while the process ends.
            std::mem::forget(progress);
            break;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    result
}

fn runtime() -> Result<Runtime, Failure> {
    Builder::new_current_thread().enable_all().build().map_err(system)
}

fn system(error: impl std::fmt::Display) -> Failure {
    Failure::Runtime(format!("the system refused a thread or a descriptor: {error}"))
}

async fn follow(args: Args, progress: &Mutex<Progress>) -> Result<(), Failure> {
    let Args { address, bus, unit, faults, raw, wire, pcap, count } = args;
    let units =
        (0..=u8::MAX).filter(|&id| unit.iter().any(|ids| ids.contains(id.into()))).collect();
    let mut stream = Stream::open(&address, &Filter { buses: bus, units, faults, wire }).await?;
    // Only now, so that a wrong address does not cost an earlier capture.
    let mut capture = pcap.as_deref().map(Capture::create).transpose()?;
    let mut printer =
        (!capture.as_ref().is_some_and(Capture::is_stdout)).then(|| Printer::new(raw));
    tell(format_args!("Watching the gateway at {address}. Times are UTC. Ctrl-C stops."));
    let mut is_read = printer.as_mut().map_or(Ok(true), Printer::heading)?;
    while is_read && count.is_none_or(|count| lock(progress).requests < count) {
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
                let mut progress = lock(progress);
                if let Some(capture) = &mut capture {
                    is_read = capture.add(record.time_us, traffic)?;
                }
                progress.requests += 1;
            }
            What::Lost { count } => {
                lock(progress).lost += count;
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

/// Whether anybody still reads what was just written to `place`.
fn still_read(
    written: std::io::Result<()>,
    place: impl std::fmt::Display,
) -> Result<bool, Failure> {
    match written {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Failure::Runtime(format!("cannot write {place}: {error}"))),
    }
}

/// Text from the gateway must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
