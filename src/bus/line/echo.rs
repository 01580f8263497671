//! Whether a copy of a request is the adapter's echo, where `echo` is off. Only this file decides it.
//!
//! Most writes are confirmed by a copy, so a wrong belief loses every confirmation, and a wrong
//! doubt confirms a write that no slave has heard.
//!
//! - The whole bus is held to echo once a copy that was no reply has come sooner than a slave could
//!   send it, or reads of two addresses have come back.
//! - Any other spare copy may be one slave's habit, and binds only that address.
//! - A reply with no copy before it ends both. So does, for one address, a write with a single copy.

use std::collections::BTreeMap;

use super::attempt::Copy;

#[derive(Default)]
pub struct Echo {
    proven: bool,
    /// The addresses whose requests come back, and whether a read did.
    suspects: BTreeMap<u8, bool>,
}

impl Echo {
    pub fn is_expected(&self, address: u8) -> bool {
        self.proven || self.suspects.contains_key(&address)
    }

    /// This copy was surely not the reply. Returns whether it is news that `echo` should be on.
    pub fn spare_copy(&mut self, address: u8, copy: Copy, of_read: bool) -> bool {
        let reads = |echo: &Self| echo.suspects.values().filter(|&&read| read).count();
        let before = (self.proven, reads(self));
        *self.suspects.entry(address).or_default() |= of_read;
        self.proven |= copy == Copy::Early || reads(self) > 1;
        !before.0 && (self.proven || reads(self) > before.1)
    }

    /// A write's copy came when a reply could have, and nothing followed it.
    pub fn lone_copy(&mut self, address: u8) {
        self.suspects.retain(|&suspect, &mut of_read| suspect != address || of_read);
    }

    pub fn reply_without_copy(&mut self, address: u8) {
        self.proven = false;
        self.suspects.retain(|&suspect, &mut of_read| suspect != address && !of_read);
    }
}
