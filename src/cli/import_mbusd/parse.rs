//! mbusd's settings, read to the values that mbusd itself would take.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use super::value::MbusdValue;
use crate::config::{Error, Polarity};
use crate::protocol::timing::Mode;

const KEYS: &str = "device, speed, mode, enable_rs485, trx_control, trx_sysfile, address, port, \
    maxconn, timeout, retries, pause, wait, replyonbroadcast, loglevel, logfile";

/// mbusd's settings, under its own names.
pub struct Mbusd {
    pub device: Option<String>,
    pub speed: u32,
    pub mode: Mode,
    pub enable_rs485: bool,
    pub trx_control: Trx,
    pub trx_sysfile: String,
    pub address: IpAddr,
    pub port: u16,
    pub maxconn: u32,
    /// In seconds.
    pub timeout: u32,
    pub retries: u32,
    /// In milliseconds.
    pub pause: u32,
    /// In milliseconds.
    pub wait: u32,
    pub replyonbroadcast: bool,
    pub loglevel: u32,
    pub logfile: Option<String>,
    /// The port in the file's name, which mbusd's service template passes as a flag.
    pub instance: Option<String>,
    pub has_command_line: bool,
    /// Where mbusd's reading is unlikely to be what the author meant, each with its key, if any.
    pub surprises: Vec<(String, String)>,
    /// The keys that a flag has set, with the flag and its value.
    flagged: BTreeMap<&'static str, (String, String)>,
}

#[derive(Clone, Copy)]
pub enum Trx {
    Automatic,
    Rts(Polarity),
    Sysfs(Polarity),
}

impl Default for Mbusd {
    fn default() -> Self {
        Self {
            device: None,
            speed: 19200,
            mode: Mode::DEFAULT,
            enable_rs485: false,
            trx_control: Trx::Automatic,
            trx_sysfile: String::new(),
            address: Ipv4Addr::UNSPECIFIED.into(),
            port: 502,
            maxconn: 32,
            timeout: 60,
            retries: 3,
            pause: 100,
            wait: 500,
            replyonbroadcast: false,
            loglevel: 2,
            logfile: None,
            instance: None,
            has_command_line: false,
            surprises: Vec::new(),
            flagged: BTreeMap::new(),
        }
    }
}

impl Mbusd {
    /// A later line wins over an earlier one, and only a whole line can be a comment.
    pub fn read_text(&mut self, text: &str, path: &Path) -> Result<(), Error> {
        let mut settings = (1..)
            .zip(text.lines().map(str::trim))
            .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
            .peekable();
        if settings.peek().is_none() {
            self.remark("the file sets nothing");
        }
        for (number, line) in settings {
            let fail = |message: String| Error::at(format!("{}:{number}", path.display()), message);
            let Some((key, value)) = line.split_once('=') else {
                let cure = if text.contains("services") || text.starts_with("#!") {
                    "Of this kind of file, give just the line that starts mbusd, in quotes"
                } else {
                    "Write key = value, or begin a comment with #"
                };
                let line = excerpt(line);
                return Err(fail(format!("`{line}` is not a setting of mbusd's. {cure}")));
            };
            let (key, value) = (key.trim(), value.trim());
            let written = format!("`{key} = {}` (line {number})", excerpt(value));
            self.set_as(key, value, &written).map_err(fail)?;
            if let Some((flag, old)) = self.flagged.remove(key)
                && !old.eq_ignore_ascii_case(value)
            {
                let surprise = format!("`{flag}` comes before `-c`, so mbusd takes {written}");
                self.surprises.push((key.to_owned(), surprise));
            }
        }
        Ok(())
    }

    pub fn set_by_flag(
        &mut self,
        key: &'static str,
        value: &str,
        flag: impl Display,
    ) -> Result<(), String> {
        self.flagged.insert(key, (flag.to_string(), value.to_owned()));
        self.set_as(key, value, &format!("`{flag}`"))
    }

    pub fn remark(&mut self, text: &str) {
        self.surprises.push((String::new(), text.to_owned()));
    }

    fn set_as(&mut self, key: &str, text: &str, written: &str) -> Result<(), String> {
        let mut value = MbusdValue { key, text, taken_as: None };
        self.set(&mut value)?;
        // Only the setting in force can surprise.
        self.surprises.retain(|(about, _)| about != key);
        if let Some(taken) = value.taken_as {
            self.surprises.push((key.to_owned(), format!("mbusd reads {written} as {taken}")));
        }
        Ok(())
    }

    fn set(&mut self, value: &mut MbusdValue<'_>) -> Result<(), String> {
        match value.key {
            "device" => self.device = Some(value.device()?),
            "speed" => self.speed = value.number(50..=12_000_000)?,
            "mode" => {
                let mode = value.text.parse().ok().filter(|mode: &Mode| mode.data_bits == 8);
                self.mode = mode.ok_or_else(|| value.wrong("8n1, 8e1, 8o1, 8n2, 8e2 or 8o2"))?;
            }
            "enable_rs485" => self.enable_rs485 = value.flag(),
            "trx_control" => self.trx_control = value.trx()?,
            "trx_sysfile" => value.text.clone_into(&mut self.trx_sysfile),
            "address" => {
                let address = value.text.parse();
                self.address = address.map_err(|_| value.wrong("an IP address, as 0.0.0.0"))?;
            }
            "port" => self.port = value.number(1..=65535)? as u16,
            "maxconn" => self.maxconn = value.number(1..=128)?,
            "timeout" => self.timeout = value.number(0..=1000)?,
            "retries" => self.retries = value.number(0..=15)?,
            "pause" => self.pause = value.number(1..=10_000)?,
            "wait" => self.wait = value.number(1..=10_000)?,
            "replyonbroadcast" => self.replyonbroadcast = value.flag(),
            "loglevel" => self.loglevel = value.number(0..=9)?,
            "logfile" => self.logfile = Some(excerpt(value.text)).filter(|f| !f.starts_with('-')),
            key => return Err(format!("mbusd has no key `{}`. Its keys are {KEYS}", excerpt(key))),
        }
        Ok(())
    }
}

/// As much of `text` as is fit for a message or a comment.
pub fn excerpt(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(80).collect()
}

/// The port in a name such as `mbusd-ttyUSB0.conf`.
pub fn instance(path: &Path) -> Option<String> {
    let name = path.file_name()?.to_str()?.strip_prefix("mbusd-")?.strip_suffix(".conf")?;
    let is_port = (name.starts_with("tty") || name.starts_with("serial"))
        && name.ends_with(|c: char| c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric());
    is_port.then(|| name.to_owned())
}
