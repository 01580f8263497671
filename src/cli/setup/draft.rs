//! The configuration that is being made, and its text.

use std::path::Path;

use crate::cli::Failure;
use crate::cli::output::quoted;
use crate::cli::settings::{Assignment, PortFlags};
use crate::config::{self, Config, Override};
use crate::protocol::timing::Speed;

/// What stands above a key of the bus.
const COMMENTS: [(&str, &str); 5] = [
    ("baud", "These must match the slaves."),
    ("echo", "Whether the adapter hears what it sends."),
    ("retry_silence", "A read that gets no reply is sent once more, so a lost frame is no error."),
    (
        "listen_only",
        "The line has another master. rtugate never sends, and serves what that one reads.",
    ),
    ("cache", "The oldest value that a client may get."),
];

#[derive(Clone)]
pub struct Draft {
    /// The bus's keys, each once.
    keys: Vec<Assignment>,
    listen: String,
    http: String,
    /// The `[slave]` tables, or comments in their place.
    pub slaves: String,
}

impl Draft {
    pub fn new(port: &PortFlags, listen: &str, http: &str) -> Self {
        let mut draft = Self {
            keys: Vec::new(),
            listen: listen.into(),
            http: http.into(),
            slaves: String::new(),
        };
        port.assignments().for_each(|assignment| draft.assign(assignment));
        draft
    }

    fn assign(&mut self, new: Assignment) {
        match self.keys.iter_mut().find(|old| old.key == new.key) {
            Some(old) => *old = new,
            None => self.keys.push(new),
        }
    }

    pub fn set(&mut self, key: &str, value: impl ToString) {
        self.assign(Assignment::new(key, value));
    }

    /// What the user has set stays.
    pub fn suggest(&mut self, key: &str, value: impl ToString) {
        if self.keys.iter().all(|it| it.key != key) {
            self.set(key, value);
        }
    }

    pub fn set_speed(&mut self, speed: Option<Speed>) {
        if let Some(Speed { baud, mode }) = speed {
            self.set("baud", baud);
            self.set("mode", mode);
        }
    }

    /// The settings without the slaves. A mistake is laid at the flag that made it.
    pub fn config(&self) -> Result<Config, Failure> {
        // Only listening shows which `cache` suits a listen-only bus, which requires one.
        let mut cached = self.clone();
        cached.suggest("cache", "1s");
        let config = cached.parse()?;
        if config.buses.iter().any(|bus| bus.listen_only) { Ok(config) } else { self.parse() }
    }

    fn parse(&self) -> Result<Config, Failure> {
        let of_bus = self.keys.iter().map(|it| it.to_override(Some(config::DEFAULT_NAME)));
        let addresses = [("--listen", "listen", &self.listen), ("--http", "http", &self.http)];
        let addresses = addresses.map(|(flag, key, value)| Override::new(flag, key, value));
        Ok(config::parse("", Path::new(""), &of_bus.chain(addresses).collect::<Vec<_>>())?)
    }

    pub fn text(&self) -> Result<String, Failure> {
        let mut text =
            "# Written by `rtugate setup`. After a change, `rtugate check` finds mistakes, and\n\
             # `systemctl reload rtugate` applies it.\n\n[bus.main]\n"
                .to_owned();
        // A flag may say `yes` or `4,6`. The settings in effect are spelt for a file, the bus's first.
        let effective = self.config()?.effective;
        for Assignment { key, .. } in &self.keys {
            if let Some((_, comment)) = COMMENTS.iter().find(|(known, _)| known == key) {
                text += &format!("# {comment}\n");
            }
            let start = format!("{key} = ");
            text.extend(effective.split_inclusive('\n').find(|line| line.starts_with(&start)));
        }
        text += &format!(
            "\n[listener.scada]\naddress = {}\n\
             # Modbus has no passwords: whoever reaches this port can use your slaves.\n\
             # Name the networks that may connect, and forbid writes if nobody needs them.\n\
             # allow = [\"192.168.1.0/24\"]\n# read_only = true\n\n\
             # The status page and the metrics.\n[http]\naddress = {}\n\n{}",
            quoted(&self.listen),
            quoted(&self.http),
            self.slaves
        );
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_flag_may_say_is_written_as_a_file_must() {
        let mut draft = Draft {
            keys: Vec::new(),
            listen: "127.0.0.1:0".into(),
            http: "off".into(),
            slaves: String::new(),
        };
        for (key, value) in [("device", "/dev/null"), ("echo", "yes"), ("retry_exceptions", "4,6")]
        {
            draft.set(key, value);
        }
        let written = config::parse(&draft.text().unwrap(), Path::new("new.toml"), &[]).unwrap();
        assert_eq!(written.buses, draft.config().unwrap().buses);
        assert_eq!(written.buses[0].defaults.cache, None);

        draft.keys.truncate(1);
        draft.set("listen_only", "yes");
        assert!(draft.config().unwrap().buses[0].listen_only);
    }
}
