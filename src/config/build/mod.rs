//! Tables to a [`Config`]: the checks that span several keys or tables.

mod bus;
mod earlier;
mod listener;
mod listening;
mod map;
mod network;
mod port;
mod rule;
mod serial_listener;
mod slave;
mod warnings;

use std::path::Path;

use super::kind::TableKind;
use super::reader::{KeyReader, Transcript};
use super::section::{Section, find_or_add};
use super::{Config, DEFAULT_NAME, Error, Http, Log};
use earlier::Earlier;

/// `path` is the file's: other files are found relative to it.
pub fn config(
    mut sections: Vec<Section>,
    path: &Path,
    mut warnings: Vec<String>,
) -> Result<Config, Error> {
    let (place, folder) = (path.display().to_string(), path.parent().unwrap_or(path));
    if !sections.iter().any(|table| table.kind == TableKind::Bus) {
        let message = "there is no bus. Write [bus.main] and under it device = \"/dev/serial0\"";
        return Err(Error::at(place, message));
    }
    if !sections.iter().any(|table| table.kind == TableKind::Listener) {
        sections.push(Section::empty(TableKind::Listener, DEFAULT_NAME, &place));
    }
    let http = find_or_add(&mut sections, TableKind::Http, "", &place);
    let log = find_or_add(&mut sections, TableKind::Log, "", &place);
    let mut site = Earlier { sections: &sections, ..Earlier::default() };
    let mut out = Transcript::default();

    for table in site.tables(TableKind::Bus) {
        site.buses.push(bus::bus(&mut KeyReader::new(table, &mut out), &site.buses));
    }
    for table in site.tables(TableKind::Slave) {
        site.slaves.extend(slave::slave(&mut KeyReader::new(table, &mut out), &site));
    }
    for bus in &mut site.buses {
        let own = site.slaves.iter().filter(|slave| slave.bus == bus.name);
        bus.slaves = own.map(|slave| (slave.address, slave.profile.clone())).collect();
    }
    for table in site.tables(TableKind::Map) {
        site.maps.extend(map::map(&mut KeyReader::new(table, &mut out), &site));
    }
    for table in site.tables(TableKind::Rule) {
        site.rules.push(rule::rule(&mut KeyReader::new(table, &mut out)));
    }
    for table in site.tables(TableKind::Listener) {
        let keys = &mut KeyReader::new(table, &mut out);
        site.listeners.push(listener::listener(keys, &site, folder));
    }

    let keys = &mut KeyReader::new(&sections[http], &mut out);
    let http = Http::read(keys);
    if let Some(address) = http.address {
        listener::check_free(keys, address, false, &site.listeners);
    }
    network::refuse_loops(&site, &http, &mut out.error);
    let log = Log::read(&mut KeyReader::new(&sections[log], &mut out));

    out.error.check()?;
    rule::refuse_unused(&site)?;
    warnings.extend(warnings::all(&site));
    warnings.extend(warnings::shut_out_monitors(&http));
    let Earlier { buses, slaves, maps, listeners, .. } = site;
    Ok(Config { listeners, http, log, buses, slaves, maps, effective: out.effective, warnings })
}
