//! What is special about a `[bus]` whose device is on the network.

use super::Earlier;
use crate::config::declare::KeyCase;
use crate::config::kind::TableKind;
use crate::config::{Bus, Error, Http, KeyReader, Link, Medium, Network, Port, Protocol};

/// Chooses the defaults of a bus's kind of device, and refuses the keys that it has no use for.
pub fn fit_bus(keys: &mut KeyReader<'_>, medium: Medium) {
    if medium.has_line() {
        keys.forbid(TableKind::Bus.keys_only_for(KeyCase::Tcp), "device = \"tcp://HOST:PORT\"");
    }
    if medium.is_network() {
        let why = "is for a serial port, and this bus is on the network. Remove it";
        keys.refuse(Port::KEYS.names(), why);
    } else {
        keys.forbid(Network::KEYS.names(), "a tcp:// or rtu-over-tcp:// device");
    }
    fit_medium(keys, medium);
}

/// The same for a slave of `bus`.
pub fn fit_slave(keys: &mut KeyReader<'_>, bus: &Bus) {
    if bus.link.medium() == Medium::RtuOverTcp {
        let cure = format!("Set it under [bus.{}], to what the converter uses", bus.name);
        let why = format!("cannot be switched for one slave behind a converter. {cure}");
        keys.refuse(["baud", "mode"], &why);
    }
    fit_medium(keys, bus.link.medium());
}

fn fit_medium(keys: &mut KeyReader<'_>, medium: Medium) {
    if medium.is_network() {
        keys.cases.push(KeyCase::Network);
    }
    if !medium.has_line() {
        keys.cases.push(KeyCase::Tcp);
        let why = "is for a serial line, and a tcp:// bus has none. Remove it, or write \
                   rtu-over-tcp:// if the device is a transparent converter";
        keys.refuse(keys.table.kind.keys_only_for(KeyCase::Line), why);
    }
}

/// Reports each bus that leads to one of this gateway's own TCP sockets.
pub fn refuse_loops(earlier: &Earlier<'_>, http: &Http, error: &mut Error) {
    let own: Vec<_> = (earlier.listeners.iter())
        .filter(|listener| listener.protocol != Protocol::Udp)
        .filter_map(|listener| Some((format!("listener `{}`", listener.name), listener.address?)))
        .chain(http.address.map(|address| ("status page".to_owned(), address)))
        .collect();
    for (table, bus) in earlier.tables(TableKind::Bus).zip(&earlier.buses) {
        let Link::Network(Network { endpoint, .. }) = &bus.link else { continue };
        if let Some((what, _)) = own.iter().find(|(_, address)| endpoint.reaches(*address)) {
            let cause =
                format!("{endpoint} is this gateway's own {what}, so it would be asking itself");
            let cure = "Write the device's address, or listen on another port";
            error.add(table.place_of("device"), format!("{cause}. {cure}"));
        }
    }
}
