//! The `[slave]` tables, and the settings that a bus has for all its slaves.

use std::sync::Arc;

use super::{Earlier, listening, network, port};
use crate::config::kind::TableKind;
use crate::config::{KeyReader, Medium, Profile, ReadAhead, Slave};
use crate::protocol::Framing;

pub fn slave<'a>(keys: &mut KeyReader<'a>, earlier: &Earlier<'a>) -> Option<Slave> {
    let unit = Slave::unit(keys)?;
    let listeners = Slave::listeners(keys);
    let listeners = earlier.scope(keys, listeners);
    let collides = |slave: &&Slave| slave.unit == unit && slave.listeners.overlaps(&listeners);
    if let Some(other) = earlier.slaves.iter().find(collides) {
        let cure = "Give each its own `unit`, or its own `listeners`; `address` says where it is on the line";
        keys.mistake("unit", format!("slave `{}` has unit {unit} too. {cure}", other.name));
    }
    let address = Slave::address(keys).unwrap_or_else(|| keys.derived("address", unit));
    earlier.demand_bus(keys);
    let bus = Slave::bus(keys);
    let bus = earlier.chosen_bus(keys, bus)?;
    network::fit(keys, bus.link.medium());
    if bus.link.medium() == Medium::RtuOverTcp {
        let cure = format!("Set it under [bus.{}], to what the converter uses", bus.name);
        let why = format!("cannot be switched for one slave behind a converter. {cure}");
        keys.refuse(["baud", "mode"], &why);
    }
    keys.parent = earlier.tables(TableKind::Bus).find(|table| table.name == bus.name);
    let profile = profile(keys, bus.framing, bus.listen_only);
    Some(Slave::read(keys, keys.name(), unit, address, bus.name.clone(), listeners, profile))
}

pub fn profile(keys: &mut KeyReader<'_>, framing: Framing, listen_only: bool) -> Arc<Profile> {
    if listen_only {
        listening::fit(keys);
    }
    let speed = port::speed(keys);
    let profile = Profile::read(keys, speed);
    if profile.read_ahead != ReadAhead::Off {
        let key = |other| if keys.has("read_ahead") { "read_ahead" } else { other };
        let (cache, strict) = (key("cache"), key("strict"));
        if profile.cache.is_none() {
            let cure = "Write one such as cache = \"2s\", or read_ahead = \"off\"";
            keys.mistake(cache, format!("`read_ahead` needs `cache`, the age of the oldest value that a client may get. {cure}"));
        }
        if !profile.strict {
            let cause = "blocks are cut up by their standard sizes, which strict = false gives up";
            keys.mistake(strict, format!("{cause}. Write read_ahead = \"off\" here"));
        }
    }
    if framing == Framing::Rtu && profile.speed.mode.data_bits != 8 && keys.has("mode") {
        keys.mistake("mode", "RTU needs 8 data bits. Write \"8E1\", or set framing = \"ascii\"");
    }
    if profile.merge_reads && !profile.strict {
        let key = if keys.has("merge_reads") { "merge_reads" } else { "strict" };
        let cause =
            "merged reads are cut up by their standard sizes, which strict = false gives up";
        keys.mistake(key, format!("{cause}. Write merge_reads = false here"));
    }
    if listen_only { listening::profile(keys, &profile) } else { Arc::new(profile) }
}
