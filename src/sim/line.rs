//! A simulated RS-485 line behind a pseudo-terminal: bytes take their wire time, and the silences
//! between frames are measured.
//!
//! Characters have 10 bits, since a pty drops parity. The tests and the benchmark include this file
//! by its path, so it uses nothing else of the crate.

#![allow(dead_code, reason = "the demo, the tests and the benchmark each use a part")]

#[path = "inbound.rs"]
mod inbound;
#[path = "receiver.rs"]
pub mod receiver;

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fs::{Mode, OFlags, inotify};
use rustix::io::Errno;
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions};

use inbound::{Inbound, STALL, Sending};
use receiver::Receiver;

/// How often a recording line looks at a silent port. See [`PartialFrame::earliest_end`].
const WATCH: Duration = Duration::from_millis(2);
/// Bounds on memory.
const MAX_HEARD: usize = 100_000;
const MAX_FRAME: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The port's rate until the gateway sets one. Wire time follows the port's setting.
    pub baud: u32,
    /// The adapter hears its own transmission.
    pub echo: bool,
    /// What hands received bytes over. With none, they come within 500 µs of their end.
    pub receiver: Option<Receiver>,
    /// The silence that slaves leave between their bytes, in characters. The standard allows 1.5.
    pub spacing: f64,
    /// Keep the frames for [`SimulatedLine::heard`].
    pub record: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { baud: 9600, echo: false, receiver: None, spacing: 0.0, record: false }
    }
}

/// Bytes from the slaves. The first burst's `silence` counts from t3.5 after the request, and each
/// other's from the end of the burst before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Burst {
    pub silence: Duration,
    pub bytes: Vec<u8>,
}

/// One frame that the gateway sent.
#[derive(Clone, Debug)]
pub struct HeardFrame {
    /// When it began.
    pub at: Instant,
    /// The silence before it, never understated. `None`: it began while a slave was sending.
    pub gap: Option<Duration>,
    /// The port's setting at that moment.
    pub baud: u32,
    pub frame: Vec<u8>,
}

type OtherTraffic = Box<dyn FnMut() -> Vec<Burst> + Send>;
type HeardFrames = Arc<Mutex<VecDeque<HeardFrame>>>;

/// Dropping it unplugs the line.
pub struct SimulatedLine {
    path: PathBuf,
    log: HeardFrames,
    stop: OwnedFd,
    thread: Option<JoinHandle<()>>,
}

impl SimulatedLine {
    /// `slaves` gets every frame that did not collide, whatever its CRC, and says what comes back.
    pub fn plug(
        options: Options,
        slaves: impl FnMut(&[u8]) -> Vec<Burst> + Send + 'static,
    ) -> io::Result<Self> {
        Self::start(options, slaves, None)
    }

    /// A line that has a master of its own. Whenever it has carried all, `traffic` says what comes next.
    pub fn plug_playing(
        options: Options,
        traffic: impl FnMut() -> Vec<Burst> + Send + 'static,
    ) -> io::Result<Self> {
        Self::start(options, |_| Vec::new(), Some(Box::new(traffic)))
    }

    fn start(
        options: Options,
        slaves: impl FnMut(&[u8]) -> Vec<Burst> + Send + 'static,
        traffic: Option<OtherTraffic>,
    ) -> io::Result<Self> {
        let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        pty::grantpt(&master)?;
        pty::unlockpt(&master)?;
        rustix::io::ioctl_fionbio(&master, true)?;
        let path = PathBuf::from(OsString::from_vec(pty::ptsname(&master, [])?.into_bytes()));

        let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC;
        let port = rustix::fs::open(&path, flags, Mode::empty())?;
        let mut settings = termios::tcgetattr(&port)?;
        settings.make_raw();
        settings.set_speed(options.baud)?;
        termios::tcsetattr(&port, OptionalActions::Now, &settings)?;

        let (stop, log, now) =
            (eventfd(0, EventfdFlags::CLOEXEC)?, HeardFrames::default(), Instant::now());
        let wire = FarSide {
            options,
            slaves,
            traffic,
            played_until: now,
            master,
            port,
            // A user has few inotify instances, and the line is of use without one.
            closes: watch_closes(&path).ok(),
            stop: stop.try_clone()?,
            log: log.clone(),
            seen_silent: now,
            request_end: now,
            request: None,
            inbound: Inbound::new(options.receiver, now),
        };
        let thread = thread::Builder::new().name("sim-line".to_owned()).spawn(|| wire.run())?;
        Ok(Self { path, log, stop, thread: Some(thread) })
    }

    /// The serial device to give to the gateway.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The latest 100,000 frames, oldest first. A frame is listed once t3.5 has passed after it.
    pub fn heard(&self) -> Vec<HeardFrame> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner).iter().cloned().collect()
    }
}

impl Drop for SimulatedLine {
    fn drop(&mut self) {
        if rustix::io::write(&self.stop, &1u64.to_ne_bytes()).is_ok() {
            let _ = self.thread.take().map(JoinHandle::join);
        }
    }
}

pub fn wire_time(baud: u32, characters: usize) -> Duration {
    Duration::from_secs(10) * characters as u32 / baud.max(1)
}

pub fn t35(baud: u32) -> Duration {
    if baud > 19200 {
        Duration::from_micros(1750)
    } else {
        Duration::from_millis(38_500) / baud.max(1)
    }
}

fn watch_closes(path: &Path) -> io::Result<OwnedFd> {
    let watcher = inotify::init(inotify::CreateFlags::CLOEXEC | inotify::CreateFlags::NONBLOCK)?;
    inotify::add_watch(&watcher, path, inotify::WatchFlags::CLOSE_WRITE)?;
    Ok(watcher)
}

/// The frame that the gateway is sending.
struct PartialFrame {
    heard: HeardFrame,
    end: Instant,
    /// This thread may wake late, so all it knows is that the bytes were written after it last saw
    /// the port silent. The next gap counts from here, or lateness would shorten it.
    earliest_end: Instant,
}

impl PartialFrame {
    fn complete_at(&self) -> Instant {
        self.end + t35(self.heard.baud)
    }
}

struct FarSide<S> {
    options: Options,
    slaves: S,
    traffic: Option<OtherTraffic>,
    played_until: Instant,
    master: OwnedFd,
    /// Held open, or the master would hang up whenever the gateway closes the port.
    port: OwnedFd,
    closes: Option<OwnedFd>,
    stop: OwnedFd,
    log: HeardFrames,
    seen_silent: Instant,
    /// The earliest that the last request can have ended.
    request_end: Instant,
    request: Option<PartialFrame>,
    inbound: Inbound,
}

impl<S: FnMut(&[u8]) -> Vec<Burst>> FarSide<S> {
    /// An error closes the pty, which the gateway reports as a lost port.
    fn run(mut self) {
        // The default slack of 50 µs would be 1% of a transaction at 115200 baud.
        let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
        while self.wait() == Ok(true) && self.listen().is_ok() {
            self.deliver();
            self.play();
        }
    }

    /// Each burst's silence counts from the end of the one before, however late this thread is.
    fn play(&mut self) {
        let Some(traffic) = self.traffic.as_mut().filter(|_| self.inbound.due().is_none()) else {
            return;
        };
        let (bursts, baud, spacing) = (traffic(), self.options.baud, Duration::ZERO);
        if bursts.is_empty() {
            self.played_until = Instant::now();
        }
        for Burst { silence, bytes } in bursts {
            let start = self.played_until + silence;
            let sending = Sending { start, baud, spacing, bytes, delivered: 0, is_echo: false };
            self.played_until = sending.end();
            self.inbound.push(sending);
        }
    }

    /// Sleeps until there is something to do. False once unplugged.
    fn wait(&self) -> Result<bool, Errno> {
        let now = Instant::now();
        let complete = self.request.as_ref().map(PartialFrame::complete_at);
        let due = self.inbound.due().into_iter().chain(complete).min();
        let mut sleep = due.map(|due| due.saturating_duration_since(now));
        let awaits_traffic = self.traffic.is_some() && due.is_none();
        if awaits_traffic || self.options.record && self.request.is_none() {
            sleep = Some(sleep.map_or(WATCH, |sleep| sleep.min(WATCH)));
        }
        let sleep = sleep.and_then(|sleep| Timespec::try_from(sleep).ok());

        let closes = self.closes.as_ref().unwrap_or(&self.stop);
        let mut fds = [&self.stop, closes, &self.master]
            .map(|fd| PollFd::from_borrowed_fd(fd.as_fd(), PollFlags::IN));
        rustix::io::retry_on_intr(|| poll(&mut fds, sleep.as_ref()))?;
        if !fds[0].revents().is_empty() {
            return Ok(false);
        }
        if !fds[1].revents().is_empty() {
            // A real port forgets TIOCEXCL at its last close. This one is held open, so a gateway
            // that was killed would lock out the next.
            rustix::io::read(closes, &mut [0; 256])?;
            termios::ioctl_tiocnxcl(&self.port)?;
        }
        Ok(true)
    }

    fn listen(&mut self) -> Result<(), Errno> {
        let mut buffer = [0; MAX_FRAME];
        let before = Instant::now();
        let count = match rustix::io::read(&self.master, &mut buffer) {
            Err(Errno::AGAIN | Errno::INTR) => 0,
            other => other?,
        };
        let now = Instant::now();
        if let Some(request) = self.request.take_if(|request| request.complete_at() <= now) {
            self.answer(request);
        }
        if count == 0 {
            self.seen_silent = before;
            return Ok(());
        }

        let mut request = match self.request.take() {
            Some(request) => request,
            None => self.begin(now)?,
        };
        let (baud, start, bytes) = (request.heard.baud, request.end.max(now), &buffer[..count]);
        request.end = start + wire_time(baud, count);
        request.earliest_end = request.earliest_end.max(self.seen_silent) + wire_time(baud, count);
        request.heard.frame.extend_from_slice(bytes);
        request.heard.frame.truncate(MAX_FRAME);
        self.request = Some(request);
        if self.options.echo {
            let (spacing, bytes) = (Duration::ZERO, bytes.to_vec());
            self.inbound.push(Sending { start, baud, spacing, bytes, delivered: 0, is_echo: true });
        }
        Ok(())
    }

    fn begin(&mut self, at: Instant) -> Result<PartialFrame, Errno> {
        self.inbound.drop_stalled(at);
        let quiet_since = self.inbound.quiet_since(at).map(|since| since.max(self.request_end));
        let gap = quiet_since.map(|since| at.saturating_duration_since(since));
        let baud = termios::tcgetattr(&self.port)?.output_speed();
        let heard = HeardFrame { at, gap, baud, frame: Vec::new() };
        Ok(PartialFrame { heard, end: at, earliest_end: self.seen_silent })
    }

    fn answer(&mut self, request: PartialFrame) {
        let (mut start, heard) = (request.complete_at(), request.heard);
        self.request_end = self.request_end.max(request.earliest_end);
        if self.options.record {
            let mut log = self.log.lock().unwrap_or_else(PoisonError::into_inner);
            if log.len() == MAX_HEARD {
                log.pop_front();
            }
            log.push_back(heard.clone());
        }
        if heard.gap.is_none() {
            return;
        }
        let (baud, spacing) = (heard.baud, wire_time(heard.baud, 1).mul_f64(self.options.spacing));
        for Burst { silence, bytes } in (self.slaves)(&heard.frame) {
            start += silence;
            let sending = Sending { start, baud, spacing, bytes, delivered: 0, is_echo: false };
            start = sending.end();
            self.inbound.push(sending);
        }
    }

    /// Hands over every lump that is due, oldest first, so overlapping bursts garble each other.
    fn deliver(&mut self) {
        loop {
            // Taken before the write: afterwards the gateway may run first.
            let now = Instant::now();
            let Some(due) = self.inbound.due().filter(|&due| due <= now) else { return };
            // A request that was sent during a stall came before these bytes.
            let unread = || rustix::io::ioctl_fionread(&self.master).is_ok_and(|count| count > 0);
            if now >= due + STALL && self.request.is_none() && unread() {
                return;
            }
            // A port that nobody reads overruns, and loses the bytes.
            let _ = rustix::io::write(&self.master, &self.inbound.take(now));
        }
    }
}
