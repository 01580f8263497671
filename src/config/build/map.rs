//! The `[map]` tables.

use crate::config::keys::Kind;
use crate::config::reader::Reader;
use crate::config::setting::Number;
use crate::config::{Bus, Keyword, Map, Ranges, Slave};
use crate::protocol::request::Table;

/// What a map may refer to, or collide with.
pub struct Known<'a> {
    pub buses: &'a [Bus],
    pub slaves: &'a [Slave],
    pub listeners: &'a [&'a str],
    pub maps: &'a [Map],
}

pub fn map(mut keys: Reader<'_>, known: &Known<'_>) -> Option<Map> {
    let units: Option<Ranges> = keys.required("unit", "255");
    let listeners = super::scope(&mut keys, known.listeners);
    let table: Option<Table> = keys.required("table", "\"discrete\"");
    let offsets = keys.required::<Ranges>("offsets", "\"0-15\"").and_then(|offsets| {
        if offsets.single().is_none() {
            keys.mistake("offsets", "a map has one range. Write a [map] table for each");
        }
        offsets.single()
    });
    let slave = keys.required::<String>("slave", "\"relays\"").and_then(|name| {
        super::look_up(&mut keys, "slave", &name, (Kind::Slave, known.slaves), |it| &it.name)
    });
    let map = Map {
        name: keys.table.name.clone(),
        slave_offset: keys.get("slave_offset", Number::<0, 65535>(0)).0,
        slave_table: keys.get("slave_table", table?),
        units: units?,
        listeners,
        table: table?,
        offsets: offsets?,
        slave: slave?.clone(),
    };
    check_slave(&mut keys, &map, known.buses);
    check_units(&mut keys, &map, known);
    Some(map)
}

/// Whether the slave can be asked all that the map leads to.
fn check_slave(keys: &mut Reader<'_>, map: &Map, buses: &[Bus]) {
    let (Slave { name, address, profile, .. }, range) = (&map.slave, map.slave_offsets());
    let shown = Ranges::from(range.clone());
    if buses.iter().any(|bus| bus.name == map.slave.bus && bus.is_broadcast(*address)) {
        keys.mistake("slave", format!("slave `{name}` is the broadcast address. Name one device"));
    }
    if map.slave_table.has_bits() && !map.table.has_bits() {
        let cure = "Write slave_table = \"holding\" or \"input\"";
        keys.mistake("slave_table", format!("registers cannot be made of bits. {cure}"));
    } else if *range.end() > u16::MAX.into() {
        let cure = "Lower `slave_offset`, or shorten `offsets`";
        keys.mistake(
            "slave_offset",
            format!("{shown} runs past the slave's last offset, 65535. {cure}"),
        );
    } else if map.slave_table.has_bits() && !profile.bit_offsets.covers(&range) {
        let cure = "Widen them, or change `offsets` or `slave_offset`";
        keys.mistake(
            "offsets",
            format!(
                "this leads to bits {shown} of slave `{name}`, outside its `bit_offsets`. {cure}"
            ),
        );
    }
}

/// Whether each item of each unit leads to only one place.
fn check_units(keys: &mut Reader<'_>, map: &Map, known: &Known<'_>) {
    if map.units.highest() > 255 {
        keys.mistake("unit", "unit ids end at 255. Write them like 255, [0, 255] or \"0-255\"");
    }
    // A map that names its listeners may take any id there, although each slave must have one.
    let collides = |slave: &&Slave| {
        map.units.contains(slave.unit.into())
            && map.listeners.overlaps(&slave.listeners)
            && (map.listeners.is_all() || !slave.listeners.is_all())
    };
    if let Some(Slave { name, unit, .. }) = known.slaves.iter().find(collides) {
        let cure = "Give the map another `unit`, or `listeners` that the slave does not name";
        keys.mistake("unit", format!("slave `{name}` has unit {unit} too. {cure}"));
    }
    let overlap = known.maps.iter().filter(|other| other.table == map.table).find_map(|other| {
        let first = *other.offsets.start().max(map.offsets.start());
        let shared = other.offsets.contains(&first) && map.offsets.contains(&first);
        let unit = other.units.units().find(|&unit| map.units.contains(unit.into()))?;
        (shared && other.listeners.overlaps(&map.listeners)).then_some((&other.name, unit, first))
    });
    if let Some((other, unit, offset)) = overlap {
        let (table, cure) = (map.table.word(), "Give each its own `offsets`");
        keys.mistake(
            "offsets",
            format!("map `{other}` has {table} {offset} of unit {unit} too. {cure}"),
        );
    }
}
