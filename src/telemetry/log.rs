//! Where log lines go. A thread of its own writes them, so a reader that stalls costs only lines.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::{Duration, Instant};

use tracing::{Level, Metadata};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::fmt::{self, MakeWriter};
use tracing_subscriber::prelude::*;

use crate::config::{self, LogFormat};

/// The target of audit lines, which `level` does not hide.
pub const AUDIT: &str = "audit";

/// About 200 kB of lines.
const MOST_WAITING: u64 = 1024;
const LEVELS: [Level; 5] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];
/// The syslog priority of each of [`LEVELS`].
const PRIORITIES: [&str; 5] = ["<3>", "<4>", "<6>", "<7>", "<7>"];

static LINES: OnceLock<SyncSender<Vec<u8>>> = OnceLock::new();
static VERBOSITY: AtomicUsize = AtomicUsize::new(0);
static UNWRITTEN: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// Sends this process's log to standard error.
pub fn start(config: config::Log) -> io::Result<Flush> {
    let (sender, lines) = sync_channel::<Vec<u8>>(MOST_WAITING as usize);
    if LINES.set(sender).is_err() {
        return Ok(Flush);
    }
    std::thread::Builder::new().name("log".into()).spawn(move || {
        for line in lines {
            // Not through `Stderr`, whose lock a stalled write would hold for good.
            let mut rest = &line[..];
            while let Ok(written @ 1..) =
                rustix::io::retry_on_intr(|| rustix::io::write(io::stderr(), rest))
            {
                rest = &rest[written..];
            }
            DROPPED.fetch_add(u64::from(!rest.is_empty()), Relaxed);
            UNWRITTEN.fetch_sub(1, Relaxed);
        }
    })?;
    let journal = is_journal();
    let layer = fmt::layer().with_writer(Output { journal }).with_target(false);
    let layer = match (config.format, journal) {
        (LogFormat::Text, false) => layer.boxed(),
        (LogFormat::Text, true) => layer.without_time().with_level(false).boxed(),
        (LogFormat::Json, false) => layer.json().flatten_event(true).boxed(),
        (LogFormat::Json, true) => layer.json().flatten_event(true).without_time().boxed(),
    };
    let wanted =
        filter_fn(|line| line.target() == AUDIT || rank(line.level()) <= VERBOSITY.load(Relaxed));
    set_level(config.level);
    let subscriber = tracing_subscriber::registry().with(wanted).with(layer);
    tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)?;
    Ok(Flush)
}

pub fn set_level(level: Level) {
    VERBOSITY.store(rank(&level), Relaxed);
    tracing::callsite::rebuild_interest_cache();
}

/// Dropping it gives the waiting lines a moment to be written, before the process exits or panics.
pub struct Flush;

impl Drop for Flush {
    fn drop(&mut self) {
        let limit = Instant::now() + Duration::from_millis(500);
        while UNWRITTEN.load(Relaxed) > 0 && Instant::now() < limit {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// How many lines were lost because nobody read the log.
pub fn dropped() -> u64 {
    DROPPED.load(Relaxed)
}

fn rank(level: &Level) -> usize {
    LEVELS.iter().position(|known| known == level).unwrap_or_default()
}

/// systemd names the stream that it gave us. A child with another one inherits the variable.
fn is_journal() -> bool {
    let stream = rustix::fs::fstat(io::stderr()).map(|s| format!("{}:{}", s.st_dev, s.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM").is_ok_and(|named| named == stream))
}

struct Output {
    journal: bool,
}

impl MakeWriter<'_> for Output {
    type Writer = LogItem;

    fn make_writer(&self) -> LogItem {
        LogItem { prefix: "" }
    }

    fn make_writer_for(&self, line: &Metadata<'_>) -> LogItem {
        LogItem { prefix: if self.journal { PRIORITIES[rank(line.level())] } else { "" } }
    }
}

/// Takes one formatted entry in each write.
struct LogItem {
    prefix: &'static str,
}

impl Write for LogItem {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        let lines = entry.split_inclusive(|&byte| byte == b'\n');
        let text =
            lines.flat_map(|line| [self.prefix.as_bytes(), line]).collect::<Vec<_>>().concat();
        UNWRITTEN.fetch_add(1, Relaxed);
        if LINES.get().is_none_or(|lines| lines.try_send(text).is_err()) {
            UNWRITTEN.fetch_sub(1, Relaxed);
            DROPPED.fetch_add(1, Relaxed);
        }
        Ok(entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
