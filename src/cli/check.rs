//! `rtugate check`

use super::output::warn;
use super::settings::Settings;
use super::{Failure, print};
use crate::config::{Broadcast, Config, Keyword, Listener, Map, Ranges};
use crate::protocol::BROADCAST;
use crate::route::{Route, Router};

pub fn run(settings: &Settings) -> Result<(), Failure> {
    let config = settings.sources().load()?;
    let certificates = crate::service::certificates(&config)?;
    certificates.iter().flatten().flat_map(|tls| tls.warnings()).for_each(warn);
    config.warnings.iter().for_each(warn);
    print(config.effective.clone() + &layouts(&config) + &broadcasts(&config))
}

/// Where each serial master's broadcasts go, as comments. No reply would ever tell it.
fn broadcasts(config: &Config) -> String {
    let (router, mut text) = (Router::new(config.clone()), String::new());
    for listener in &config.listeners {
        let Some(serial) = &listener.serial else { continue };
        let fate = if serial.units.contains(BROADCAST.into()) {
            let has_rules = listener.rules.is_some();
            match destination(config, listener, router.route(listener, BROADCAST)) {
                Ok(place) if has_rules => {
                    format!("passes broadcasts to {place}, if its `rules` grant them")
                }
                Ok(place) => format!("passes broadcasts to {place}"),
                Err(why) => format!("drops broadcasts, since {why}"),
            }
        } else {
            "ignores broadcasts, since its `units` lack 0".to_owned()
        };
        text += &format!("\n# Listener {} {fate}.\n", listener.name);
    }
    text
}

/// Where a write to unit 0 goes, or why it goes nowhere.
fn destination(
    config: &Config,
    listener: &Listener,
    route: Option<Route>,
) -> Result<String, String> {
    if listener.read_only {
        return Err("it is `read_only`".to_owned());
    }
    if config.maps.iter().any(|map| map.holds_for(&listener.name, BROADCAST)) {
        return Ok("the slaves that are mapped to unit 0".to_owned());
    }
    let Route { bus, bus_name, address, .. } =
        route.ok_or("there are several buses: set its `bus`")?;
    let bus = &config.buses[bus];
    if !bus.is_broadcast(address) {
        let word = if address == BROADCAST { "unit" } else { "address" };
        Ok(format!("bus {bus_name} only, as ordinary writes to {word} {address}"))
    } else if bus.broadcast == Broadcast::Refuse {
        Err(format!("bus {bus_name} has broadcast = \"refuse\""))
    } else {
        Ok(format!("bus {bus_name} only"))
    }
}

/// What each mapped unit is made of. As comments, so that the output stays a configuration.
fn layouts(Config { listeners, maps, .. }: &Config) -> String {
    let mut by_listener = Vec::new();
    for listener in listeners {
        let mut by_unit = Vec::new();
        for unit in 0..=u8::MAX {
            let mut own: Vec<&Map> =
                maps.iter().filter(|map| map.holds_for(&listener.name, unit)).collect();
            own.sort_by_key(|map| (map.table as u8, *map.offsets.start()));
            add(&mut by_unit, own, u32::from(unit));
        }
        by_unit.retain(|(maps, _)| !maps.is_empty());
        by_unit
            .into_iter()
            .for_each(|layout| add(&mut by_listener, layout, listener.name.as_str()));
    }
    let mut text = String::new();
    for ((maps, units), names) in by_listener {
        let plural = |count| if count > 1 { "s" } else { "" };
        text += &format!("\n# Unit{} ", plural(units.len()));
        text += &Ranges::from_iter(units.iter().map(|&unit| unit..=unit)).to_string();
        if names.len() < listeners.len() {
            text += &format!(", on listener{} {}", plural(names.len()), names.join(", "));
        }
        text += ":\n";
        text.extend(maps.into_iter().map(line));
    }
    text
}

fn add<K: PartialEq, V>(groups: &mut Vec<(K, Vec<V>)>, key: K, value: V) {
    match groups.iter_mut().find(|(known, _)| *known == key) {
        Some((_, values)) => values.push(value),
        None => groups.push((key, vec![value])),
    }
}

fn line(map: &Map) -> String {
    let [ours, theirs] =
        [map.offsets.clone(), map.slave_offsets()].map(|it| Ranges::from(it).to_string());
    let (table, slave, slave_table) = (map.table.word(), &map.slave.name, map.slave_table.word());
    let note = if map.table.is_writable() && !map.is_writable() { " (read-only)" } else { "" };
    format!("#   {table:9} {ours:12} slave {slave}, {slave_table} {theirs}{note}\n")
}
