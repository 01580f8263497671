//! A master on a serial port, which is the site's `plc`.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions};

use super::site::Link;
use super::{PATIENCE, Site, answer, rtu};

/// The listener's key for a master that waits for any reply.
pub const PATIENT_MASTER: &str = "reply_within = \"15s\"";

/// A configuration with these keys for the bus, and for the master's listener.
pub fn with_master(bus: &str, listener: &str) -> String {
    format!(
        "timeout = \"10s\"\nqueue_timeout = \"10s\"\n{bus}\n[listener.scada]\n\
         [listener.plc]\nprotocol = \"rtu\"\ndevice = \"{{site}}/plc\"\n{listener}"
    )
}

/// Dropping it unplugs the port.
pub struct Master {
    /// Declared first, so that it goes before the pty does.
    _link: Link,
    port: File,
}

impl Master {
    pub fn plug(site: &Site) -> Self {
        let fd =
            pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        pty::grantpt(&fd).and_then(|()| pty::unlockpt(&fd)).unwrap();
        let link = site.link("plc", pty::ptsname(&fd, []).unwrap().to_str().unwrap().as_ref());
        Self { _link: link, port: fd.into() }
    }

    pub fn say(&mut self, address: u8, pdu: &[u8]) {
        self.port.write_all(&rtu(address, pdu)).unwrap();
    }

    /// At another speed than the port's, the UART makes other bytes of it.
    pub fn say_at(&mut self, baud: u32, address: u8, pdu: &[u8]) {
        match rustix::termios::tcgetattr(&self.port).unwrap().input_speed() == baud {
            true => self.say(address, pdu),
            false => self.port.write_all(&[0xF8; 9]).unwrap(),
        }
    }

    /// Polls slave 7, whose replies it plays too, until `work` is done. Nothing may come back.
    pub fn polls_during<T: Send>(&mut self, baud: u32, work: impl FnOnce() -> T + Send) -> T {
        let request = super::read(0x10, 2);
        std::thread::scope(|scope| {
            let work = scope.spawn(work);
            while !work.is_finished() {
                self.say_at(baud, 7, &request);
                self.say_at(baud, 7, &answer(7, &request));
                std::thread::sleep(super::ms(20));
            }
            assert!(!self.hears_within(Duration::ZERO), "something was sent");
            work.join().unwrap()
        })
    }

    /// Keeps the port open and raw, so that it neither hangs up nor echoes between two users.
    #[must_use]
    pub fn hold(&self) -> OwnedFd {
        let (name, flags) = (
            pty::ptsname(&self.port, []).unwrap(),
            OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC,
        );
        let port = rustix::fs::open(name, flags, Mode::empty()).unwrap();
        let mut settings = termios::tcgetattr(&port).unwrap();
        settings.make_raw();
        termios::tcsetattr(&port, OptionalActions::Now, &settings).unwrap();
        port
    }

    pub fn hears_within(&self, time: Duration) -> bool {
        let mut fds = [PollFd::new(&self.port, PollFlags::IN)];
        poll(&mut fds, Some(&Timespec::try_from(time).unwrap())).unwrap() > 0
    }

    #[track_caller]
    pub fn hear(&mut self, address: u8, pdu: &[u8]) {
        assert!(self.hears_within(PATIENCE), "there was no reply");
        let mut heard = vec![0; pdu.len() + 3];
        self.port.read_exact(&mut heard).unwrap();
        assert_eq!(heard, rtu(address, pdu));
    }

    #[track_caller]
    pub fn expect(&mut self, address: u8, pdu: &[u8]) {
        self.say(address, pdu);
        self.hear(address, &answer(address, pdu));
    }
}
