//! Whether the port hears its own replies. Pure.
//!
//! The reply to a single write has the same bytes as its request. An echo that was taken for a
//! request would repeat the write for ever, so such a copy counts as an echo unless the port is known
//! to have none. A reply that comes back, and is not like its request, proves an echo until the port
//! is reopened. One that does not come back shows that there is none, until that proof.

use std::time::{Duration, Instant};

use super::frames::Frame;

/// An echo has begun to arrive by this long after the reply's end.
const LATEST: Duration = Duration::from_millis(100);

pub struct Echo {
    /// `None` while it is unknown.
    is_present: Option<bool>,
    last: Option<Sent>,
}

struct Sent {
    frame: Vec<u8>,
    is_like_request: bool,
    /// When silence shows that there is no echo. `None` once anything has been heard.
    silent_until: Option<Instant>,
}

impl Echo {
    /// `setting` is the key `echo`.
    pub fn new(setting: Option<bool>) -> Self {
        Self { is_present: setting, last: None }
    }

    /// `ended` is when the reply's last character can have reached the receiver's FIFO.
    pub fn sent(&mut self, frame: Vec<u8>, is_like_request: bool, ended: Instant) {
        self.last = Some(Sent { frame, is_like_request, silent_until: Some(ended + LATEST) });
    }

    /// The bytes that would be an echo.
    pub fn awaited(&self) -> Option<&[u8]> {
        let last = self.last.as_ref()?;
        (!last.is_like_request || self.is_present != Some(false)).then_some(&last.frame)
    }

    pub fn heard_bytes(&mut self) {
        self.last.iter_mut().for_each(|last| last.silent_until = None);
    }

    /// `is_first` says that no byte came between our reply and `frame`.
    /// Returns whether `frame` was taken for an echo on no evidence.
    pub fn heard(&mut self, frame: &Frame, is_first: bool) -> bool {
        let Some(last) = self.last.take() else { return false };
        match frame {
            Frame::Echo if last.is_like_request => return self.is_present.is_none(),
            Frame::Echo => self.is_present = Some(true),
            _ if is_first => self.is_present = self.is_present.or(Some(false)),
            _ => {}
        }
        false
    }

    pub fn due(&self) -> Option<Instant> {
        self.last.as_ref()?.silent_until.filter(|_| self.is_present.is_none())
    }

    pub fn pass(&mut self, now: Instant) {
        if self.due().is_some_and(|due| due <= now) {
            self.is_present = Some(false);
        }
    }
}
