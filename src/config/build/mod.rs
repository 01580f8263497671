//! Tables to a [`Config`]: the defaults, and the checks that span several keys or tables.

mod access;
mod line;
mod map;
mod network;
mod serial_listener;

use std::path::Path;

use tracing::Level;

use super::error::nearest;
use super::keys::Kind;
use super::reader::{Reader, Report};
use super::setting::OrOff;
use super::tree::Table;
use super::{Config, DEFAULT_NAME, Error, Http, Log, LogFormat, Protocol, Scope};

/// More tables of one kind than this are refused, which bounds threads, sockets and labels.
const MAX_TABLES: usize = 256;

/// `path` is the file's: other files are found relative to it.
pub fn config(tables: &[Table], path: &Path, mut warnings: Vec<String>) -> Result<Config, Error> {
    let of = |kind: Kind| tables.iter().filter(move |table| table.kind == kind);
    let place = path.display().to_string();
    for kind in Kind::ALL {
        if let Some(table) = of(kind).nth(MAX_TABLES) {
            let message = format!("at most {MAX_TABLES} {} tables are possible", kind.heading());
            return Err(Error::at(&table.place, message));
        }
    }
    if of(Kind::Bus).next().is_none() {
        let message = "there is no bus. Write [bus.main] and under it device = \"/dev/serial0\"";
        return Err(Error::at(place, message));
    }
    let absent = [(Kind::Listener, DEFAULT_NAME), (Kind::Http, ""), (Kind::Log, "")]
        .map(|(kind, name)| Table::empty(kind, name, &place));
    let [no_listener, no_http, no_log] = &absent;
    let report = &mut Report::default();

    let mut buses = Vec::new();
    for table in of(Kind::Bus) {
        buses.push(line::bus(Reader::new(table, report), &buses));
    }
    let listener_tables =
        || of(Kind::Listener).chain(of(Kind::Listener).next().is_none().then_some(no_listener));
    let listener_names: Vec<&str> = listener_tables().map(|table| table.name.as_str()).collect();
    let mut slaves = Vec::new();
    for table in of(Kind::Slave) {
        slaves.extend(line::slave(Reader::new(table, report), &buses, &listener_names, &slaves));
    }
    for bus in &mut buses {
        let own = slaves.iter().filter(|slave| slave.bus == bus.name);
        bus.slaves = own.map(|slave| (slave.address, slave.profile.clone())).collect();
    }
    let mut maps = Vec::new();
    for table in of(Kind::Map) {
        let known =
            map::Known { buses: &buses, slaves: &slaves, listeners: &listener_names, maps: &maps };
        maps.extend(map::map(Reader::new(table, report), &known));
    }
    let rules: Vec<_> =
        of(Kind::Rule).map(|table| access::rule(Reader::new(table, report))).collect();
    let mut listeners = Vec::new();
    for table in listener_tables() {
        let known = access::Known {
            buses: &buses,
            has_slaves: of(Kind::Slave).next().is_some(),
            rules: &rules,
            listeners: &listeners,
            folder: path.parent().unwrap_or(path),
        };
        listeners.push(access::listener(Reader::new(table, report), &known));
    }

    let mut keys = Reader::new(of(Kind::Http).next().unwrap_or(no_http), report);
    let http = Http {
        address: keys.get("address", OrOff(Some(([0, 0, 0, 0], 9502).into()))).0,
        monitor_allow: keys.optional("monitor_allow"),
    };
    if let Some(address) = http.address {
        access::check_free(&mut keys, address, false, &listeners);
    }
    let own: Vec<_> = (listeners.iter().filter(|listener| listener.protocol != Protocol::Udp))
        .filter_map(|listener| Some((format!("listener `{}`", listener.name), listener.address?)))
        .chain(http.address.map(|address| ("status page".to_owned(), address)))
        .collect();
    for (table, bus) in of(Kind::Bus).zip(&buses) {
        network::refuse_loop(table, bus, &own, report);
    }
    let mut keys = Reader::new(of(Kind::Log).next().unwrap_or(no_log), report);
    let log = Log {
        level: keys.get("level", Level::INFO),
        format: keys.get("format", LogFormat::Text),
        audit: keys.get("audit", false),
    };

    report.error.check()?;
    // A rule that nothing uses would leave open what its author believes to be closed.
    for Table { name, place, .. } in of(Kind::Rule) {
        let mut used = listeners.iter().flat_map(|listener| listener.rules.iter().flatten());
        if !used.any(|rule| rule.name == *name) {
            let cure = format!("Write rules = [\"{name}\"] under a listener, or remove the rule");
            report.error.add(place, format!("no listener uses rule `{name}`. {cure}"));
        }
    }
    report.error.check()?;
    warnings.extend(
        listeners.iter().flat_map(|listener| access::second_ids(listener, (&slaves, &maps))),
    );
    warnings.extend(slaves.iter().filter_map(|slave| access::diverted(slave, &listeners)));
    warnings.extend(
        slaves.iter().filter_map(|slave| access::bypassed(slave, (&slaves, &maps), &listeners)),
    );
    let effective = std::mem::take(&mut report.effective);
    Ok(Config { listeners, http, log, buses, slaves, maps, effective, warnings })
}

/// Finds the table that `key` refers to by `name`, or reports that there is none.
fn look_up<'a, T>(
    keys: &mut Reader<'_>,
    key: &str,
    name: &str,
    (kind, known): (Kind, &'a [T]),
    name_of: fn(&T) -> &str,
) -> Option<&'a T> {
    let found = known.iter().find(|table| name_of(table) == name);
    if found.is_none() {
        let word = kind.word();
        let names: Vec<&str> = known.iter().map(name_of).collect();
        let cure = match nearest(name, names.iter().copied()) {
            Some(meant) => format!("Did you mean \"{meant}\"?"),
            None if names.is_empty() => format!("Add a [{word}.{name}] table"),
            None => format!("Write one of \"{}\", or add [{word}.{name}]", names.join("\", \"")),
        };
        keys.mistake(key, format!("there is no {word} `{name}`. {cure}"));
    }
    found
}

/// The table's `listeners`, each of which must be `known`.
fn scope(keys: &mut Reader<'_>, known: &[&str]) -> Scope {
    let names: Option<Vec<String>> = keys.optional("listeners");
    access::refuse_empty(keys, "listeners", names.as_ref().map(Vec::len));
    for name in names.iter().flatten() {
        look_up(keys, "listeners", name, (Kind::Listener, known), |name| name);
    }
    Scope(names)
}

/// The bus that the table's `bus` key names, or else the only one.
fn chosen_bus<'a>(keys: &mut Reader<'_>, buses: &'a [super::Bus]) -> Option<&'a super::Bus> {
    let name: String = match buses {
        [only] => keys.get("bus", only.name.clone()),
        _ => keys.optional("bus")?,
    };
    look_up(keys, "bus", &name, (Kind::Bus, buses), |bus| &bus.name)
}

/// Reports that the table must choose among several buses.
fn demand_bus(keys: &mut Reader<'_>, buses: &[super::Bus]) {
    if let ([first, _, ..], false) = (buses, keys.has("bus")) {
        let (table, first) = (keys.table.heading(), &first.name);
        let message = format!("there are several buses, so {table} needs one: bus = \"{first}\"");
        keys.mistake("bus", message);
    }
}
