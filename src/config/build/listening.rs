//! What is special about a `[bus]` that is `listen_only`, and about its slaves.

use std::sync::Arc;

use crate::config::kind::TableKind;
use crate::config::{KeyReader, Profile, Ranges};

/// All other keys say how to send, and so will most that are added.
const OF_USE: [&str; 17] = [
    "device",
    "framing",
    "listen_only",
    "connect_timeout",
    "baud",
    "mode",
    "direction",
    "direction_polarity",
    "gpio_chip",
    "gpio_line",
    "unit",
    "address",
    "bus",
    "listeners",
    "timeout",
    "offline_after",
    "cache",
];

/// Refuses the keys that a listen-only bus, or a slave on one, has no use for.
pub fn fit(keys: &mut KeyReader<'_>) {
    let why = |reason: &str| format!("has no use on a `listen_only` bus, {reason}. Remove it");
    if keys.table.kind == TableKind::Slave {
        keys.refuse(["baud", "mode"], &why("which hears all slaves at the bus's own speed"));
    } else {
        keys.refuse(["byte_timeout"], &why("which finds frames by shape and checksum"));
    }
    let odd = ["reply_address", "reply_crc", "strict"];
    keys.refuse(odd, &why("which believes only replies that keep to the standard"));
    let others = keys.table.kind.keys().filter(|key| !OF_USE.contains(key));
    keys.refuse(others, &why("which never sends"));
}

pub fn profile(keys: &mut KeyReader<'_>, profile: &Profile) -> Arc<Profile> {
    if profile.cache.is_none() && (keys.table.kind == TableKind::Bus || keys.has("cache")) {
        let key = if keys.has("cache") { "cache" } else { "listen_only" };
        let cause =
            "`listen_only` needs `cache`, the age of the oldest value that a client may get";
        let cure = "Write a few of the master's periods, such as cache = \"10s\"";
        keys.mistake(key, format!("{cause}. {cure}"));
    }
    // The window keeps harmful requests from slaves, and here none reaches one.
    Arc::new(Profile { bit_offsets: Ranges::all_offsets(), ..profile.clone() })
}
