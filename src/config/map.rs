//! A `[map]` table: one range of a unit that is made of other slaves' items.

use std::ops::RangeInclusive;

use super::{Ranges, Scope, Slave};
use crate::protocol::request::Table;

#[derive(Clone, Debug, PartialEq)]
pub struct Map {
    pub name: String,
    pub units: Ranges,
    pub listeners: Scope,
    pub table: Table,
    pub offsets: RangeInclusive<u32>,
    pub slave: Slave,
    pub slave_table: Table,
    pub slave_offset: u32,
}

impl Map {
    pub fn holds_for(&self, listener: &str, unit: u8) -> bool {
        self.units.contains(unit.into()) && self.listeners.includes(listener)
    }

    pub fn is_writable(&self) -> bool {
        self.table == self.slave_table && self.table.is_writable()
    }

    /// How many of the mapped items one of the slave's holds.
    pub fn items_in_one(&self) -> u32 {
        if self.table.has_bits() && !self.slave_table.has_bits() { 16 } else { 1 }
    }

    /// Which of the slave's items holds the mapped `offset`.
    pub fn at_slave(&self, offset: u32) -> u32 {
        self.slave_offset + (offset - self.offsets.start()) / self.items_in_one()
    }

    pub fn slave_offsets(&self) -> RangeInclusive<u32> {
        self.slave_offset..=self.at_slave(*self.offsets.end())
    }
}
