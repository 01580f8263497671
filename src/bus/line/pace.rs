//! How long frames, silences and receivers take on each kind of link.

use std::time::Duration;

use super::capabilities::Capabilities;
use crate::config::{self, Profile};
use crate::protocol::timing::Speed;
use crate::protocol::{Framing, ascii, rtu};

/// An FTDI adapter hands over what has come at each tick of its 16 ms timer.
const USB_LATENCY: Duration = Duration::from_millis(17);

#[derive(Clone, Copy)]
pub struct Pace {
    /// That of the last request. On `tcp://` there is no wire whose timing we know.
    wire: Option<Speed>,
    pub framing: Framing,
    pub medium: Capabilities,
    pub byte_timeout: Option<Duration>,
}

impl Pace {
    pub fn new(config: &config::Bus, speed: Speed) -> Self {
        let config::Bus { framing, byte_timeout, .. } = *config;
        let medium = Capabilities::of(config.link.medium());
        Self { wire: medium.has_wire.then_some(speed), framing, medium, byte_timeout }
    }

    pub fn switch_to(&mut self, speed: Speed) {
        self.wire = self.wire.map(|_| speed);
    }

    pub fn wire_time(self, bytes: usize) -> Duration {
        self.wire.map_or(Duration::ZERO, |speed| speed.wire_time(bytes))
    }

    pub fn t35(self) -> Duration {
        self.wire.map_or(Duration::ZERO, Speed::t35)
    }

    /// The silence that a slave wants before a request.
    pub fn gap(self, profile: &Profile) -> Duration {
        self.wire.map_or(profile.gap.unwrap_or_default(), |_| profile.gap())
    }

    /// The least silence between two requests, whatever their slaves want.
    pub fn least_gap(self, profile: &Profile) -> Duration {
        self.wire.map_or(Duration::ZERO, |last| last.t35().max(profile.speed.t35()))
    }

    /// The longest from the first byte of a frame on the wire until we see it.
    pub fn delivery(self, size: Option<usize>) -> Duration {
        let (Some(speed), size) = (self.wire, size.unwrap_or(rtu::MAX_FRAME)) else {
            return Duration::ZERO;
        };
        let size = if self.framing == Framing::Ascii { 2 * size + 1 } else { size };
        // A converter may collect a whole frame before it sends a packet.
        let held = if self.medium.keeps_time { Duration::ZERO } else { speed.wire_time(size) };
        speed.lump_time(size).max(held).max(USB_LATENCY + speed.wire_time(1))
    }

    /// After a lump of so many bytes, the wait that shows that no other is on its way.
    pub fn byte_timeout(self, lump: usize) -> Duration {
        self.byte_timeout.unwrap_or_else(|| match self.wire {
            // The serial guide lets an ASCII frame pause for a second (section 2.5.2.1).
            _ if self.framing == Framing::Ascii => Duration::from_secs(1),
            Some(speed) => {
                let next_lump = speed.lump_time(lump) + Duration::from_millis(10);
                self.medium.least_byte_timeout.max(speed.wire_time(20)).max(next_lump)
            }
            None => self.medium.least_byte_timeout,
        })
    }

    /// How long the longest frame can take, with idle between its bytes and a pause.
    pub fn longest_frame(self) -> Duration {
        let size = if self.framing == Framing::Ascii { ascii::MAX_FRAME } else { rtu::MAX_FRAME };
        self.wire_time(3 * size) + self.byte_timeout(0)
    }
}
