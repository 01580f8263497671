//! What is special about a `[bus]` whose device is on the network.

use super::Earlier;
use crate::config::declare::KeyCase;
use crate::config::kind::TableKind;
use crate::config::{Error, Http, KeyReader, Link, Medium, Network, Port, Protocol};

/// Chooses the defaults of a bus or slave on `medium`, and refuses the keys that it has no use for.
pub fn fit(keys: &mut KeyReader<'_>, medium: Medium) {
    keys.decide(KeyCase::Tcp, medium == Medium::Tcp);
    keys.decide(KeyCase::Network, medium.is_network());
    if medium.is_network() && keys.table.kind == TableKind::Bus {
        let why = "is for a serial port, and this bus is on the network. Remove it";
        keys.refuse(Port::KEYS.names(), why);
    }
    keys.decide(KeyCase::Line, medium.has_line());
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
