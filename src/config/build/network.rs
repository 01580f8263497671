//! What is special about a `[bus]` whose device is on the network.

use std::net::SocketAddr;
use std::time::Duration;

use crate::config::keys::DIRECTION;
use crate::config::reader::{Reader, Report};
use crate::config::setting::Time;
use crate::config::tree::Table;
use crate::config::{Bus, Endpoint, Link, Medium, Network};

const CONNECTION_KEYS: [&str; 2] = ["connect_timeout", "connect_delay"];
/// These describe a serial line, here or behind a converter.
const LINE_KEYS: [&str; 7] =
    ["baud", "mode", "framing", "echo", "broadcast", "turnaround", "reply_crc"];

pub fn link(keys: &mut Reader<'_>, endpoint: Endpoint) -> Network {
    Network {
        endpoint,
        connect_timeout: keys.get("connect_timeout", Time::<1, 600_000>(Duration::from_secs(3))).0,
        connect_delay: keys.get("connect_delay", Time::<0, 600_000>(Duration::ZERO)).0,
    }
}

/// Reports the keys of a bus that its kind of device has no use for.
pub fn refuse_bus_keys(keys: &mut Reader<'_>, medium: Medium) {
    if medium.has_line() {
        keys.forbid(&["transaction_ids"], "device = \"tcp://HOST:PORT\"");
    }
    if !medium.is_network() {
        return keys.forbid(&CONNECTION_KEYS, "a tcp:// or rtu-over-tcp:// device");
    }
    refuse(keys, DIRECTION, "is for a serial port, and this bus is on the network. Remove it");
    if !medium.has_line() {
        refuse_line_keys(keys, &LINE_KEYS);
    }
}

/// The same for a slave of `bus`.
pub fn refuse_slave_keys(keys: &mut Reader<'_>, bus: &Bus) {
    match bus.link.medium() {
        Medium::Serial => {}
        Medium::Tcp => {
            refuse_line_keys(keys, &["baud", "mode", "reply_crc"]);
        }
        Medium::RtuOverTcp => {
            let cure = format!("Set it under [bus.{}], to what the converter uses", bus.name);
            let why = format!("cannot be switched for one slave behind a converter. {cure}");
            refuse(keys, &["baud", "mode"], &why);
        }
    }
}

fn refuse_line_keys(keys: &mut Reader<'_>, refused: &[&str]) {
    let why = "is for a serial line, and a tcp:// bus has none. Remove it, or write \
               rtu-over-tcp:// if the device is a transparent converter";
    refuse(keys, refused, why);
}

fn refuse(keys: &mut Reader<'_>, refused: &[&str], why: &str) {
    for key in refused {
        if keys.has(key) {
            keys.mistake(key, format!("`{key}` {why}"));
        }
    }
}

/// Reports a bus that leads to one of `own`: this gateway's TCP sockets, each with its description.
pub fn refuse_loop(table: &Table, bus: &Bus, own: &[(String, SocketAddr)], report: &mut Report) {
    let Link::Network(Network { endpoint, .. }) = &bus.link else { return };
    if let Some((what, _)) = own.iter().find(|(_, address)| endpoint.reaches(*address)) {
        let place = table.values.get("device").and_then(|value| value.origin());
        report.error.add(
            place.unwrap_or(&table.place),
            format!(
                "{endpoint} is this gateway's own {what}, so it would be asking itself. Write the \
                 device's address, or listen on another port"
            ),
        );
    }
}
