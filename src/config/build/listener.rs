//! The `[listener]` tables.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::{Earlier, serial_listener};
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
        earlier.demand_bus(keys);
    }
    let bus = Listener::bus(keys);
    let bus = earlier.chosen_bus(keys, bus).map(|bus| bus.name.clone());
    let mut listener =
        Listener::read(keys, keys.name(), address, serial, protocol, bus, None, None);
    listener.rules = rules(keys, earlier);
    listener.tls = (protocol == Protocol::Tls).then(|| tls_files(keys, folder));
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
    let serial = listener.serial.as_ref();
    if let Some(other) = slave.or(map.map(|it| format!("map `{}`", it.name))) {
        keys.mistake("status_unit", format!("{other} has unit {unit} too. Choose a free unit"));
    } else if serial.is_some_and(|serial| unit == 0 || !serial.units.contains(unit.into())) {
        let cause = format!("a serial master gets no reply from unit {unit}");
        let cure = "Choose one of the listener's `units`, other than 0";
        keys.mistake("status_unit", format!("{cause}. {cure}"));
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

fn rules(keys: &mut KeyReader<'_>, earlier: &Earlier<'_>) -> Option<Vec<Rule>> {
    let names = Listener::rules(keys)?;
    names.iter().for_each(|name| earlier.check_name(keys, "rules", TableKind::Rule, name));
    let find = |name: &String| earlier.rules.iter().find(|rule| rule.name == *name);
    Some(names.iter().filter_map(find).cloned().collect())
}

fn tls_files(keys: &mut KeyReader<'_>, folder: &Path) -> TlsFiles {
    let files = TlsFiles::read(keys);
    if !keys.has("client_certificates") && !keys.has("client_ca") {
        let message = format!(
            "{} needs `client_ca` or `client_certificates`, to know whom to admit. Write \
             client_certificates = \"/etc/rtugate/clients.pem\"",
            keys.table.heading()
        );
        keys.mistake("client_ca", message);
    }
    let find = |path: PathBuf| folder.join(path);
    TlsFiles {
        certificate: find(files.certificate),
        private_key: find(files.private_key),
        client_certificates: files.client_certificates.map(find),
        client_ca: files.client_ca.map(find),
        client_crl: files.client_crl.map(find),
    }
}
