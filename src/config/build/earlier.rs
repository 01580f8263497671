//! What has been read so far, which a table may refer to or collide with.

use crate::config::error::nearest;
use crate::config::kind::TableKind;
use crate::config::section::Section;
use crate::config::{Bus, KeyReader, Keyword, Listener, Map, Rule, Scope, Slave};

#[derive(Default)]
pub struct Earlier<'a> {
    /// All tables, read or not.
    pub sections: &'a [Section],
    pub buses: Vec<Bus>,
    pub slaves: Vec<Slave>,
    pub maps: Vec<Map>,
    pub rules: Vec<Rule>,
    pub listeners: Vec<Listener>,
}

impl<'a> Earlier<'a> {
    pub fn tables(&self, kind: TableKind) -> impl Iterator<Item = &'a Section> + use<'a> {
        self.sections.iter().filter(move |table| table.kind == kind)
    }

    /// Reports if `key` refers by `name` to a table that is not there.
    pub fn check_name(&self, keys: &mut KeyReader<'_>, key: &str, kind: TableKind, name: &str) {
        let names: Vec<&str> = self.tables(kind).map(|table| table.name.as_str()).collect();
        if names.contains(&name) {
            return;
        }
        let word = kind.word();
        let cure = match nearest(name, names.iter().copied()) {
            Some(meant) => format!("Did you mean \"{meant}\"?"),
            None if names.is_empty() => format!("Add a [{word}.{name}] table"),
            None => format!("Write one of \"{}\", or add [{word}.{name}]", names.join("\", \"")),
        };
        keys.mistake(key, format!("there is no {word} `{name}`. {cure}"));
    }

    /// The table's `listeners`, each of which must exist.
    pub fn scope(&self, keys: &mut KeyReader<'_>, names: Option<Vec<String>>) -> Scope {
        for name in names.iter().flatten() {
            self.check_name(keys, "listeners", TableKind::Listener, name);
        }
        Scope(names)
    }

    /// The bus that the table's `bus` key names, or else the only one.
    pub fn chosen_bus(&self, keys: &mut KeyReader<'_>, name: Option<String>) -> Option<&Bus> {
        let name = match (name, self.buses.as_slice()) {
            (None, [only]) => keys.derived("bus", only.name.clone()),
            (name, _) => name?,
        };
        self.check_name(keys, "bus", TableKind::Bus, &name);
        self.buses.iter().find(|bus| bus.name == name)
    }

    /// Reports that the table must choose among several buses.
    pub fn demand_bus(&self, keys: &mut KeyReader<'_>) {
        if self.buses.len() > 1 && !keys.has("bus") {
            let (table, first) = (keys.table.heading(), &self.buses[0].name);
            let cause = format!("there are several buses, so {table} needs one");
            keys.mistake("bus", format!("{cause}: bus = \"{first}\""));
        }
    }
}
