//! The `[map]` tables.

use super::Earlier;
use crate::config::kind::TableKind;
use crate::config::{Bus, KeyReader, Keyword, Map, Ranges, Slave};

pub fn map(keys: &mut KeyReader<'_>, earlier: &Earlier<'_>) -> Option<Map> {
    let units = Map::unit(keys);
    let listeners = Map::listeners(keys);
    let listeners = earlier.scope(keys, listeners);
    let table = Map::table(keys);
    let offsets = Map::offsets(keys).and_then(|offsets| {
        if offsets.single().is_none() {
            keys.mistake("offsets", "a map has one range. Write a [map] table for each");
        }
        offsets.single()
    });
    let slave = Map::slave(keys).and_then(|name| {
        earlier.check_name(keys, "slave", TableKind::Slave, &name);
        earlier.slaves.iter().find(|slave| slave.name == name)
    });
    let slave_offset = Map::slave_offset(keys);
    let table = table?;
    let slave_table = Map::slave_table(keys).unwrap_or_else(|| keys.derived("slave_table", table));
    let (name, slave) = (keys.name(), slave?.clone());
    let map =
        Map::read(keys, name, units?, listeners, table, offsets?, slave, slave_offset, slave_table);
    check_slave(keys, &map, &earlier.buses);
    check_units(keys, &map, earlier);
    Some(map)
}

/// Whether the slave can be asked all that the map leads to.
fn check_slave(keys: &mut KeyReader<'_>, map: &Map, buses: &[Bus]) {
    let (Slave { name, address, profile, .. }, range) = (&map.slave, map.slave_offsets());
    let shown = Ranges::from(range.clone());
    if buses.iter().any(|bus| bus.name == map.slave.bus && bus.is_broadcast(*address)) {
        keys.mistake("slave", format!("slave `{name}` is the broadcast address. Name one device"));
    }
    if map.slave_table.has_bits() && !map.table.has_bits() {
        let cure = "Write slave_table = \"holding\" or \"input\"";
        keys.mistake("slave_table", format!("registers cannot be made of bits. {cure}"));
    } else if *range.end() > u16::MAX.into() {
        let cause = format!("{shown} runs past the slave's last offset, 65535");
        keys.mistake(
            "slave_offset",
            format!("{cause}. Lower `slave_offset`, or shorten `offsets`"),
        );
    } else if map.slave_table.has_bits() && !profile.bit_offsets.covers(&range) {
        let cause =
            format!("this leads to bits {shown} of slave `{name}`, outside its `bit_offsets`");
        let cure = "Widen them, or change `offsets` or `slave_offset`";
        keys.mistake("offsets", format!("{cause}. {cure}"));
    }
}

/// Whether each item of each unit leads to only one place.
fn check_units(keys: &mut KeyReader<'_>, map: &Map, earlier: &Earlier<'_>) {
    if map.units.highest() > 255 {
        keys.mistake("unit", "unit ids end at 255. Write them like 255, [0, 255] or \"0-255\"");
    }
    // A map that names its listeners may take any id there, although each slave must have one.
    let collides = |slave: &&Slave| {
        map.units.contains(slave.unit.into())
            && map.listeners.overlaps(&slave.listeners)
            && (map.listeners.is_all() || !slave.listeners.is_all())
    };
    if let Some(Slave { name, unit, .. }) = earlier.slaves.iter().find(collides) {
        let cure = "Give the map another `unit`, or `listeners` that the slave does not name";
        keys.mistake("unit", format!("slave `{name}` has unit {unit} too. {cure}"));
    }
    let overlap = earlier.maps.iter().filter(|other| other.table == map.table).find_map(|other| {
        let first = *other.offsets.start().max(map.offsets.start());
        let shared = other.offsets.contains(&first) && map.offsets.contains(&first);
        let unit = other.units.units().find(|&unit| map.units.contains(unit.into()))?;
        (shared && other.listeners.overlaps(&map.listeners)).then_some((&other.name, unit, first))
    });
    if let Some((other, unit, offset)) = overlap {
        let cause = format!("map `{other}` has {} {offset} of unit {unit} too", map.table.word());
        keys.mistake("offsets", format!("{cause}. Give each its own `offsets`"));
    }
}
