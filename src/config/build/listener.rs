//! The `[listener]` tables.

use std::net::SocketAddr;
use std::path::Path;

use super::{Earlier, names, serial_listener};
use crate::config::declare::KeyCase;
use crate::config::kind::TableKind;
use crate::config::{KeyReader, Listener, Protocol, Rule, TlsFiles};

/// Relative paths start at `folder`.
pub fn listener(keys: &mut KeyReader<'_>, earlier: &Earlier<'_>, folder: &Path) -> Listener {
    let protocol = Listener::protocol(keys);
    keys.decide(KeyCase::Socket, protocol != Protocol::Rtu);
    keys.decide(KeyCase::Tls, protocol == Protocol::Tls);
    let serial = (protocol == Protocol::Rtu).then(|| serial_listener::read(keys, earlier));
    let address = serial.is_none().then(|| {
        serial_listener::refuse(keys);
        let address = Listener::address(keys);
        check_free(keys, address, protocol == Protocol::Udp, &earlier.listeners);
        address
    });
    if earlier.tables(TableKind::Slave).next().is_none() {
        names::demand_bus(keys, &earlier.buses);
    }
    let bus = names::chosen_bus(keys, Listener::bus, &earlier.buses).map(|bus| bus.name.clone());
    let mut listener =
        Listener::read(keys, keys.name(), address, serial, protocol, bus, None, None);
    listener.rules = rules(keys, &earlier.rules);
    listener.tls = tls_files(keys, protocol, folder);
    if listener.serial.is_some() {
        listener.max_clients = 1;
    }
    check_status_unit(keys, &listener, earlier);
    listener
}

fn check_status_unit(keys: &mut KeyReader<'_>, listener: &Listener, earlier: &Earlier<'_>) {
    let Some(unit) = listener.status_unit else { return };
    let mut slaves = earlier.slaves.iter().filter(|slave| slave.listeners.includes(&listener.name));
    // A map that answers every unit gives way.
    let mut maps = earlier.maps.iter().filter(|map| !map.units.covers(&(0..=255)));
    let slave = slaves.find(|slave| slave.unit == unit).map(|it| format!("slave `{}`", it.name));
    let map = maps.find(|map| map.holds_for(&listener.name, unit));
    if let Some(other) = slave.or(map.map(|it| format!("map `{}`", it.name))) {
        keys.mistake("status_unit", format!("{other} has unit {unit} too. Choose a free unit"));
    } else if listener
        .serial
        .as_ref()
        .is_some_and(|it| unit == 0 || !it.units.contains(unit.into()))
    {
        let cure = "Choose one of the listener's `units`, other than 0";
        keys.mistake(
            "status_unit",
            format!("a serial master gets no reply from unit {unit}. {cure}"),
        );
    }
}

/// Reports a listener that already has `address`.
pub fn check_free(
    keys: &mut KeyReader<'_>,
    address: SocketAddr,
    udp: bool,
    listeners: &[Listener],
) {
    let taken = listeners.iter().find(|other| {
        let Some(theirs) = other.address else { return false };
        let ips = [theirs.ip(), address.ip()];
        let wildcard =
            ips.iter().any(|ip| ip.is_unspecified()) && ips[0].is_ipv4() == ips[1].is_ipv4();
        let same_port = address.port() != 0 && theirs.port() == address.port();
        (other.protocol == Protocol::Udp) == udp && same_port && (wildcard || ips[0] == ips[1])
    });
    if let Some(Listener { name, .. }) = taken {
        let message =
            format!("listener `{name}` has {address} too. Give one of them another `address`");
        keys.mistake("address", message);
    }
}

fn rules(keys: &mut KeyReader<'_>, known: &[Rule]) -> Option<Vec<Rule>> {
    let names = Listener::rules(keys)?;
    let find =
        |name: &String| names::look_up(keys, "rules", name, (TableKind::Rule, known), |r| &r.name);
    Some(names.iter().filter_map(find).cloned().collect())
}

/// `None` on other protocols, where these keys are refused.
fn tls_files(keys: &mut KeyReader<'_>, protocol: Protocol, folder: &Path) -> Option<TlsFiles> {
    let files = [
        TlsFiles::certificate,
        TlsFiles::private_key,
        TlsFiles::client_certificates,
        TlsFiles::client_ca,
        TlsFiles::client_crl,
    ];
    let [certificate, private_key, clients, client_ca, client_crl] =
        files.map(|read| read(keys).map(|path| folder.join(path)));
    if protocol == Protocol::Tls && !keys.has("client_certificates") && !keys.has("client_ca") {
        let message = format!(
            "{} needs `client_ca` or `client_certificates`, to know whom to admit. Write \
             client_certificates = \"/etc/rtugate/clients.pem\"",
            keys.table.heading()
        );
        keys.mistake("client_ca", message);
    }
    Some(TlsFiles::read(keys, certificate?, private_key?, clients, client_ca, client_crl))
}
