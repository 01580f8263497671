//! TOML text to tables whose values know their line.

use std::ops::Range;
use std::path::Path;

use config::{Value, ValueKind};
use toml::de::{DeTable, DeValue};

use super::Error;
use super::kind::TableKind;
use super::section::Section;

pub fn tables(text: &str, path: &Path) -> Result<Vec<Section>, Error> {
    let line_ends: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
    let file = TomlFile { text, path, line_ends };
    let root = DeTable::parse(text).map_err(|error| file.syntax_error(&error))?;
    let mut tables = Vec::new();
    for (word, contents) in root.get_ref() {
        let place = file.place(word.span());
        let word: &str = word.get_ref();
        let DeValue::Table(contents) = contents.get_ref() else {
            return Err(Error::at(place, stray(word)));
        };
        let kind = TableKind::parse(word).map_err(|message| Error::at(&place, message))?;
        if !kind.is_named() {
            tables.push(file.table(kind, "", &place, contents));
            continue;
        }
        for (name, contents) in contents {
            let place = file.place(name.span());
            let DeValue::Table(contents) = contents.get_ref() else {
                let message = format!("the table [{word}] needs a name: write [{word}.main]");
                return Err(Error::at(place, message));
            };
            tables.push(file.table(kind, name.get_ref(), &place, contents));
        }
    }
    Ok(tables)
}

/// What to say of a top-level `word` that is not a table.
fn stray(word: &str) -> String {
    match (TableKind::parse(word), TableKind::home_of(word)) {
        (Ok(kind), _) => format!("`{word}` is a table: write {}", kind.heading()),
        (_, Some(home)) => {
            format!("`{word}` stands outside any table. Put it under {}", home.heading())
        }
        (Err(message), None) => message,
    }
}

struct TomlFile<'a> {
    text: &'a str,
    path: &'a Path,
    line_ends: Vec<usize>,
}

impl TomlFile<'_> {
    fn line_index(&self, span: &Range<usize>) -> usize {
        self.line_ends.partition_point(|&end| end < span.start)
    }

    fn place(&self, span: Range<usize>) -> String {
        format!("{}:{}", self.path.display(), self.line_index(&span) + 1)
    }

    fn table(&self, kind: TableKind, name: &str, place: &str, table: &DeTable<'_>) -> Section {
        let mut section = Section::empty(kind, name, place);
        for (key, written) in table {
            let value = Value::new(Some(&self.place(key.span())), convert(written.get_ref()));
            section.values.push((key.get_ref().to_string(), value));
        }
        section
    }

    fn syntax_error(&self, error: &toml::de::Error) -> Error {
        let span = error.span().unwrap_or_default();
        let line = self.text.lines().nth(self.line_index(&span)).unwrap_or_default();
        let line: String = line.trim().chars().take(120).filter(|c| !c.is_control()).collect();
        let code = line.split('#').next().unwrap_or_default();
        let cure = match code.split_once('=').map(|(key, value)| (key.trim(), value.trim())) {
            _ if self.is_duplicate(&span) => "Remove or rename one of the two".to_owned(),
            _ if code.starts_with("```") => {
                "Remove this line, which only frames an example".to_owned()
            }
            _ if code.contains(['“', '”', '„', '‘', '’']) => {
                "Use straight quotes (\")".to_owned()
            }
            _ if line.contains('\u{A0}') => {
                "Replace the no-break space with a plain one".to_owned()
            }
            Some((key, value)) if matches!(&*value.to_lowercase(), "true" | "false") => {
                format!("Write {key} = {}", value.to_lowercase())
            }
            Some((key, value)) if !value.is_empty() && !value.contains(['"', '\'', '[', '{']) => {
                format!("Text needs quotes: write {key} = \"{value}\"")
            }
            _ => "A line is a [table.name], a key = value or a # comment".to_owned(),
        };
        Error::at(self.place(span), format!("{} in `{line}`. {cure}", error.message()))
    }

    /// Whether the mistake at `span` is a well-formed name, and another name there would mend it.
    fn is_duplicate(&self, span: &Range<usize>) -> bool {
        const OTHER: &str = "a-name-that-no-file-has";
        let Some(name) = self.text.get(span.clone()) else { return false };
        let renamed = [&self.text[..span.start], OTHER, &self.text[span.end..]].concat();
        let is_on_this_line = |error: &toml::de::Error| {
            let start = error.span().unwrap_or_default().start;
            start >= span.start
                && renamed.get(span.start..start).is_none_or(|it| !it.contains('\n'))
        };
        DeTable::parse(&format!("{name} = 0")).is_ok()
            && !DeTable::parse(&renamed).is_err_and(|error| is_on_this_line(&error))
    }
}

fn convert(value: &DeValue<'_>) -> ValueKind {
    match value {
        DeValue::String(text) => ValueKind::String(text.to_string()),
        DeValue::Boolean(flag) => ValueKind::Boolean(*flag),
        DeValue::Integer(number) => {
            ValueKind::I64(i64::from_str_radix(number.as_str(), number.radix()).unwrap_or(i64::MAX))
        }
        DeValue::Float(number) => ValueKind::Float(number.as_str().parse().unwrap_or(f64::NAN)),
        DeValue::Array(items) => {
            ValueKind::Array(items.iter().map(|item| convert(item.get_ref()).into()).collect())
        }
        // No key takes these.
        DeValue::Datetime(_) | DeValue::Table(_) => ValueKind::Nil,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_that_is_used_twice_is_called_so() {
        for (text, cure) in [
            ("[bus.a]\nbaud = 1\nbaud = 2", "one of the two"),
            ("[bus.a]\nbaud = 1\n\"baud\" = 2\nbaud = 3", "one of the two"),
            ("[bus.a]\n[bus.a]\nbaud = 1", "one of the two"),
            ("[rule.a]\nunits = [1]\nunits = [\n2]", "one of the two"),
            ("[bus.a]\ndevice = duplicate", "needs quotes"),
            ("[bus.a]\necho = True", "echo = true"),
            ("[bus.a]\n“baud” = 1", "straight quotes"),
            ("[bus.a]\nbaud", "A line is"),
        ] {
            let error = tables(text, Path::new("a")).err().unwrap().to_string();
            assert!(error.contains(cure), "{error}");
        }
    }
}
