//! Tables to a [`Config`]: the checks that span several keys or tables.

mod bus;
mod listener;
mod listening;
mod map;
mod names;
mod network;
mod port;
mod rule;
mod serial_listener;
mod slave;
mod warnings;

use std::path::Path;

use super::kind::TableKind;
use super::reader::{KeyReader, Transcript};
use super::section::Section;
use super::{Bus, Config, DEFAULT_NAME, Error, Http, Listener, Log, Map, Rule, Slave};

/// What has been read so far, which a table may refer to or collide with.
#[derive(Default)]
struct Earlier<'a> {
    /// All tables, read or not.
    sections: &'a [Section],
    buses: Vec<Bus>,
    slaves: Vec<Slave>,
    maps: Vec<Map>,
    rules: Vec<Rule>,
    listeners: Vec<Listener>,
}

impl<'a> Earlier<'a> {
    fn tables(&self, kind: TableKind) -> impl Iterator<Item = &'a Section> + use<'a> {
        self.sections.iter().filter(move |table| table.kind == kind)
    }
}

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

    let absent = [TableKind::Http, TableKind::Log].map(|kind| Section::empty(kind, "", &place));
    let [http, log] =
        absent.each_ref().map(|empty| site.tables(empty.kind).next().unwrap_or(empty));
    let keys = &mut KeyReader::new(http, &mut out);
    let http = Http::read(keys);
    if let Some(address) = http.address {
        listener::check_free(keys, address, false, &site.listeners);
    }
    network::refuse_loops(&site, &http, &mut out.error);
    let log = Log::read(&mut KeyReader::new(log, &mut out));

    out.error.check()?;
    rule::refuse_unused(&site)?;
    warnings.extend(warnings::all(&site));
    warnings.extend(warnings::shut_out_monitors(&http));
    let Earlier { buses, slaves, maps, listeners, .. } = site;
    Ok(Config { listeners, http, log, buses, slaves, maps, effective: out.effective, warnings })
}
