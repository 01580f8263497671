//! The `[listener]` and `[rule]` tables.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::serial_listener;
use crate::config::keys::Kind;
use crate::config::reader::Reader;
use crate::config::setting::{Number, OrOff, Time};
use crate::config::{
    Bus, Functions, Listener, Map, Networks, Priority, Protocol, Rule, Slave, TlsFiles,
};

const TLS_KEYS: [&str; 3] = ["certificate", "private_key", "client_ca"];

/// What a listener may refer to, or collide with.
pub struct Known<'a> {
    pub buses: &'a [Bus],
    pub has_slaves: bool,
    pub rules: &'a [Rule],
    pub listeners: &'a [Listener],
    pub folder: &'a Path,
}

pub fn listener(mut keys: Reader<'_>, known: &Known<'_>) -> Listener {
    let protocol = keys.get("protocol", Protocol::Tcp);
    let port = if protocol == Protocol::Tls { 802 } else { 502 };
    let serial = (protocol == Protocol::Rtu).then(|| serial_listener::read(&mut keys, known));
    let address = serial.is_none().then(|| {
        serial_listener::refuse(&mut keys);
        let address = keys.get("address", SocketAddr::from(([0, 0, 0, 0], port)));
        check_free(&mut keys, address, protocol == Protocol::Udp, known.listeners);
        address
    });
    if !known.has_slaves {
        super::demand_bus(&mut keys, known.buses);
    }
    let most_clients = Number::<1, 65536>(if address.is_some() { 256 } else { 1 });
    let idle_timeout = OrOff::<Time<1, { 30 * 86_400_000 }>>(None);
    Listener {
        name: keys.table.name.clone(),
        address,
        serial,
        protocol,
        bus: super::chosen_bus(&mut keys, known.buses).map(|bus| bus.name.clone()),
        max_clients: keys.get_if(address.is_some(), "max_clients", most_clients).0 as usize,
        idle_timeout: keys
            .get_if(address.is_some(), "idle_timeout", idle_timeout)
            .0
            .map(|time| time.0),
        priority: keys.get("priority", Priority::Normal),
        read_only: keys.get("read_only", false),
        allow: networks(&mut keys, "allow"),
        rules: rules(&mut keys, known.rules),
        tls: tls_files(&mut keys, protocol, known.folder),
    }
}

/// Reports a listener that already has `address`.
pub fn check_free(keys: &mut Reader<'_>, address: SocketAddr, udp: bool, listeners: &[Listener]) {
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

/// Warns of rules that leave a slave's unit id out, but take in the number of its address.
pub fn second_ids(listener: &Listener, tables @ (slaves, _): Tables<'_>) -> Vec<String> {
    let is_exposed = |slave: &&Slave| {
        listener.bus.as_ref() == Some(&slave.bus)
            && slave.listeners.includes(&listener.name)
            && !has_table(listener, slave.address, tables)
    };
    let warn = |rule: &Rule, Slave { name, unit, address, .. }: &Slave| {
        let units = rule.units.as_ref()?;
        (units.contains((*address).into()) && !units.contains((*unit).into())).then(|| format!(
            "rule `{}` leaves out unit {unit}, but its unit {address} reaches the same slave, `{name}`. \
             Take {address} out of `units`, or give it a [slave] table if that is meant",
            rule.name
        ))
    };
    let rules = listener.rules.iter().flatten();
    rules
        .flat_map(|rule| {
            slaves.iter().filter(is_exposed).filter_map(move |slave| warn(rule, slave))
        })
        .collect()
}

/// Warns where buses have listeners of their own, but a slave's table takes its unit id from all.
pub fn diverted(slave: &Slave, listeners: &[Listener]) -> Option<String> {
    let Slave { name, unit, bus, .. } = Some(slave).filter(|slave| slave.listeners.is_all())?;
    let mut bound =
        listeners.iter().filter_map(|listener| Some((listener, listener.bus.as_ref()?)));
    bound.clone().find(|(_, own)| *own == bus)?;
    let (listener, own) = bound.find(|(_, own)| *own != bus)?;
    Some(format!(
        "[slave.{name}] sends unit {unit} to bus `{bus}` also from listener `{}`, whose bus is `{own}`. \
         If `{own}` has an address {unit} too, give the table `listeners`, or another `unit` and keep its `address`",
        listener.name
    ))
}

/// Warns where a listener that a slave's table leaves out still reaches it, without its settings.
pub fn bypassed(slave: &Slave, tables: Tables<'_>, listeners: &[Listener]) -> Option<String> {
    let Slave { name, address, bus, .. } = slave;
    let listener = listeners.iter().find(|listener| {
        !slave.listeners.includes(&listener.name)
            && listener.bus.as_ref() == Some(bus)
            && listener.rules.is_none()
            && !has_table(listener, *address, tables)
            && listener
                .serial
                .as_ref()
                .is_none_or(|serial| serial.units.contains((*address).into()))
    })?;
    Some(format!(
        "listener `{}` still reaches slave `{name}` as unit {address}, with the settings of bus `{bus}`. \
         Add it to the table's `listeners`, or keep it out with `rules`",
        listener.name
    ))
}

type Tables<'a> = (&'a [Slave], &'a [Map]);

fn has_table(listener: &Listener, unit: u8, (slaves, maps): Tables<'_>) -> bool {
    maps.iter().any(|map| map.holds_for(&listener.name, unit))
        || slaves.iter().any(|slave| slave.unit == unit && slave.listeners.includes(&listener.name))
}

/// An empty list could mean everything or nothing, and a wrong guess opens or shuts a site.
pub fn refuse_empty(keys: &mut Reader<'_>, key: &str, count: Option<usize>) {
    if count == Some(0) {
        keys.mistake(key, format!("`{key}` is empty. List something, or remove the key"));
    }
}

fn networks(keys: &mut Reader<'_>, key: &str) -> Option<Networks> {
    let networks: Option<Networks> = keys.optional(key);
    refuse_empty(keys, key, networks.as_ref().map(|networks| networks.0.len()));
    networks
}

fn rules(keys: &mut Reader<'_>, known: &[Rule]) -> Option<Vec<Rule>> {
    let names: Vec<String> = keys.optional("rules")?;
    refuse_empty(keys, "rules", Some(names.len()));
    let find =
        |name: &String| super::look_up(keys, "rules", name, (Kind::Rule, known), |r| &r.name);
    Some(names.iter().filter_map(find).cloned().collect())
}

fn tls_files(keys: &mut Reader<'_>, protocol: Protocol, folder: &Path) -> Option<TlsFiles> {
    if protocol != Protocol::Tls {
        keys.forbid(&[&TLS_KEYS[..], &["client_crl"]].concat(), "protocol = \"tls\"");
        return None;
    }
    let [certificate, private_key, client_ca] = TLS_KEYS.map(|key| {
        let path: PathBuf = keys.required(key, &format!("\"/etc/rtugate/{key}.pem\""))?;
        Some(folder.join(path))
    });
    let client_crl = keys.optional("client_crl").map(|path: PathBuf| folder.join(path));
    Some(TlsFiles {
        certificate: certificate?,
        private_key: private_key?,
        client_ca: client_ca?,
        client_crl,
    })
}

pub fn rule(mut keys: Reader<'_>) -> Rule {
    let clients = networks(&mut keys, "clients");
    let roles: Option<Vec<String>> = keys.optional("roles");
    refuse_empty(&mut keys, "roles", roles.as_ref().map(Vec::len));
    let functions: Option<Vec<Functions>> = keys.required("functions", "[\"read\"]");
    refuse_empty(&mut keys, "functions", functions.as_ref().map(Vec::len));
    let rule = Rule {
        name: keys.table.name.clone(),
        clients,
        roles,
        functions: functions.unwrap_or_default(),
        units: keys.optional("units"),
        offsets: keys.optional("offsets"),
        broadcast: keys.get("broadcast", false),
    };
    if rule.units.as_ref().is_some_and(|units| units.highest() > 255) {
        keys.mistake("units", "unit ids end at 255. Write them like [1, 3] or \"1-10\"");
    }
    let offsetless = rule.functions.iter().find_map(|functions| match functions {
        Functions::Code(1..=6 | 15 | 16 | 22..=24) => None,
        Functions::Code(code) => Some(code),
        _ => None,
    });
    if let (Some(code), Some(_)) = (offsetless, &rule.offsets) {
        let cure = "Grant it in a rule of its own, without `offsets`";
        keys.mistake("functions", format!("function {code} has no offsets to check. {cure}"));
    }
    rule
}
