//! The site's keys, and someone who reads the status page and sets whatever it names.

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use crate::status::{Hint, Status};

/// By table, which is the address of a slave or `None` for the bus, and by key.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Keys(BTreeMap<Option<u8>, BTreeMap<String, String>>);

impl Keys {
    pub fn set(&mut self, address: Option<u8>, setting: &str) {
        let (key, value) = setting.split_once(" = ").unwrap();
        let of_bus = ["transaction_ids", "connect_delay", "echo", "device"].contains(&key);
        let table = self.0.entry(address.filter(|_| !of_bus)).or_default();
        table.insert(key.to_owned(), value.to_owned());
        // The check of the file tells a user to do this.
        if key == "strict" {
            self.set(address, "merge_reads = false");
            self.set(address, "read_ahead = \"off\"");
        }
    }

    pub fn has(&self, address: u8, key: &str) -> bool {
        self.0.get(&Some(address)).is_some_and(|keys| keys.contains_key(key))
    }

    pub fn text(&self) -> String {
        let table = |(address, keys): (&Option<u8>, &BTreeMap<String, String>)| {
            let heading = address.map(|unit| format!("[slave.s{unit}]\nunit = {unit}\n"));
            let keys = keys.iter().map(|(key, value)| format!("{key} = {value}\n"));
            heading.into_iter().chain(keys).collect::<String>()
        };
        self.0.iter().map(table).collect()
    }

    /// Returns whether that changed anything.
    pub fn follow_hints(&mut self, status: &Status, now: Duration) -> bool {
        let before = self.clone();
        for Hint { address, advice, .. } in status.report(now, UNIX_EPOCH).hints {
            let raised = advice
                .split_once("`timeout` to ")
                .and_then(|(_, rest)| rest.split([' ', '.']).next());
            raised.into_iter().for_each(|time| self.set(address, &format!("timeout = \"{time}\"")));
            let named = advice.split('`').skip(1).step_by(2).filter(|code| code.contains(" = "));
            named.for_each(|setting| self.set(address, setting));
        }
        *self != before
    }
}
