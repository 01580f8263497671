//! Whether a copy of a request is the adapter's echo, where `echo` is off. Only this file decides it.
//!
//! Most writes are confirmed by a copy, so a wrong belief loses every confirmation, and a wrong
//! doubt confirms a write that no slave has heard.
//!
//! - The whole bus is held to echo once a copy that was no reply has come sooner than a slave could
//!   send it, or reads of two addresses have come back.
//! - Any other spare copy may be one slave's habit, and binds only that address.
//! - A reply with no copy before it ends both. So does, for one address, a write with a single copy.

use super::attempt::Return;
use crate::bus::slaves::{Copies, Slaves};

#[derive(Default)]
pub struct Echo {
    is_proven: bool,
    /// How many slaves' reads have come back.
    readers: usize,
}

impl Echo {
    pub fn is_expected(&self, slaves: &Slaves, address: u8) -> bool {
        self.is_proven || slaves.habits(address).is_some_and(|habits| habits.copies.is_some())
    }

    /// This copy was surely not the reply. Returns whether it is news that `echo` should be on.
    pub fn spare_copy(
        &mut self,
        slaves: &mut Slaves,
        address: u8,
        copy: Return,
        of: Copies,
    ) -> bool {
        let (was_proven, readers_before) = (self.is_proven, self.readers);
        let copies = &mut slaves.habits_mut(address).copies;
        *copies = (*copies).max(Some(of));
        if !was_proven {
            self.readers =
                slaves.all_habits().filter(|it| it.copies == Some(Copies::OfReads)).count();
        }
        self.is_proven |= copy == Return::Early || self.readers > 1;
        !was_proven && (self.is_proven || self.readers > readers_before)
    }

    /// A write's copy came when a reply could have, and nothing followed it.
    pub fn lone_copy(&mut self, slaves: &mut Slaves, address: u8) {
        slaves.habits_mut(address).copies.take_if(|copies| *copies == Copies::OfWrites);
    }

    pub fn reply_without_copy(&mut self, slaves: &mut Slaves, address: u8) {
        if self.is_proven || self.readers > 0 {
            self.forget(slaves);
        }
        slaves.habits_mut(address).copies = None;
    }

    pub fn forget(&mut self, slaves: &mut Slaves) {
        *self = Self::default();
        slaves.all_habits().for_each(|habits| habits.copies = None);
    }
}
