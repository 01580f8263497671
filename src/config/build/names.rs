//! Keys that name other tables.

use super::Earlier;
use crate::config::error::nearest;
use crate::config::kind::TableKind;
use crate::config::{Bus, KeyReader, Scope};

/// Finds the table that `key` refers to by `name`, or reports that there is none.
pub fn look_up<'a, T>(
    keys: &mut KeyReader<'_>,
    key: &str,
    name: &str,
    (kind, known): (TableKind, &'a [T]),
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

/// The table's `listeners`, each of which must exist.
pub fn scope(
    keys: &mut KeyReader<'_>,
    read: fn(&mut KeyReader<'_>) -> Option<Vec<String>>,
    earlier: &Earlier<'_>,
) -> Scope {
    let known: Vec<_> = earlier.tables(TableKind::Listener).collect();
    let names = read(keys);
    for name in names.iter().flatten() {
        look_up(keys, "listeners", name, (TableKind::Listener, &known), |table| &table.name);
    }
    Scope(names)
}

/// The bus that the table's `bus` key names, or else the only one.
pub fn chosen_bus<'a>(
    keys: &mut KeyReader<'_>,
    read: fn(&mut KeyReader<'_>) -> Option<String>,
    buses: &'a [Bus],
) -> Option<&'a Bus> {
    let name = match (read(keys), buses) {
        (None, [only]) => keys.derived("bus", only.name.clone()),
        (name, _) => name?,
    };
    look_up(keys, "bus", &name, (TableKind::Bus, buses), |bus| &bus.name)
}

/// Reports that the table must choose among several buses.
pub fn demand_bus(keys: &mut KeyReader<'_>, buses: &[Bus]) {
    if let ([first, _, ..], false) = (buses, keys.has("bus")) {
        let (table, first) = (keys.table.heading(), &first.name);
        let message = format!("there are several buses, so {table} needs one: bus = \"{first}\"");
        keys.mistake("bus", message);
    }
}
