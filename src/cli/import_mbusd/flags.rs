//! mbusd's flags. Each acts in its turn, so `-c` overrides those before it, and not those after.

use std::fmt;
use std::path::Path;

use super::parse::{Mbusd, excerpt};
use crate::config::{self, Error};

const SWITCHES: &str = "dStrb";
const WITH_VALUE: &str = "cpsmyYAPCNRWTvL";

pub struct Flag {
    letter: char,
    value: String,
}

impl fmt::Display for Flag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(format!("-{} {}", self.letter, excerpt(&self.value)).trim_end())
    }
}

/// Reads as getopt does: `-dv2` is `-d -v 2`.
pub fn read(words: &[String]) -> Result<Vec<Flag>, String> {
    let (mut flags, mut words) = (Vec::new(), words.iter());
    while let Some(word) = words.next() {
        let Some(mut letters) = word.strip_prefix('-').filter(|l| !l.is_empty()).map(str::chars)
        else {
            filled_in(word)?;
            return Err(format!(
                "`{}` belongs to no flag. Look for a missing value",
                excerpt(word)
            ));
        };
        while let Some(letter) = letters.next() {
            if SWITCHES.contains(letter) {
                flags.push(Flag { letter, value: String::new() });
            } else if WITH_VALUE.contains(letter) {
                let joined = Some(letters.as_str()).filter(|rest| !rest.is_empty());
                let value = joined.or_else(|| words.next().map(String::as_str));
                let value = value.ok_or(format!("`-{letter}` needs a value after it"))?;
                flags.push(Flag { letter, value: filled_in(value)?.to_owned() });
                break;
            } else {
                let known = SWITCHES.chars().chain(WITH_VALUE.chars()).map(|l| format!("-{l}"));
                let known = known.collect::<Vec<_>>().join(" ");
                return Err(format!(
                    "mbusd has no flag `{}`. Its flags are {known}",
                    excerpt(word)
                ));
            }
        }
    }
    Ok(flags)
}

fn filled_in(word: &str) -> Result<&str, String> {
    let cure = if word.contains('$') {
        "a variable. Write its value there"
    } else if word.contains("%i") || word.contains("%I") {
        "a unit's %i. Write what follows the @ in the service's name there, as ttyUSB0"
    } else {
        return Ok(word);
    };
    Err(format!("`{}` has {cure}", excerpt(word)))
}

pub fn apply(flags: &[Flag], in_container: bool, mbusd: &mut Mbusd) -> Result<(), Error> {
    // The command line is known, so there is no need to guess what the service template would add.
    mbusd.instance = None;
    mbusd.has_command_line = true;
    if flags.is_empty() {
        mbusd.remark("the command line has no flag of mbusd's");
    }
    if in_container {
        mbusd.remark(
            "the device and the port are those inside the container. mbusd's own image also reads \
             /etc/mbusd.conf: if a file is mounted there, name that file before the command line",
        );
    }
    for flag in flags {
        if flag.letter == 'c' {
            let path = Path::new(&flag.value);
            mbusd.read_text(&config::read_text(path)?, path)?;
        }
        for (key, value) in settings(flag) {
            let set = mbusd.set_by_flag(key, &value, flag);
            set.map_err(|why| mistake(format!("{flag}: {why}")))?;
        }
    }
    Ok(())
}

pub fn mistake(message: impl fmt::Display) -> Error {
    Error::at("mbusd's command line", message)
}

/// The lines of a file that would do the same.
fn settings(Flag { letter, value }: &Flag) -> Vec<(&'static str, String)> {
    let one = |key, value: &str| vec![(key, value.to_owned())];
    match letter {
        'p' if value.starts_with('/') || value.is_empty() => one("device", value),
        'p' => one("device", &format!("/dev/{value}")),
        // The one number that is always decimal, though in the file a leading 0 makes it octal.
        's' if value.starts_with('0') && value.len() > 1 => {
            one("speed", value.trim_start_matches('0'))
        }
        's' => one("speed", value),
        'm' => one("mode", value),
        'S' => one("enable_rs485", "yes"),
        't' => one("trx_control", "rts_1"),
        'r' => one("trx_control", "rts_0"),
        'y' => [one("trx_control", "sysfs_1"), one("trx_sysfile", value)].concat(),
        'Y' => [one("trx_control", "sysfs_0"), one("trx_sysfile", value)].concat(),
        'A' => one("address", value),
        'P' => one("port", value),
        'C' => one("maxconn", value),
        'N' => one("retries", value),
        'R' => one("pause", value),
        'W' => one("wait", value),
        'T' => one("timeout", value),
        'b' => one("replyonbroadcast", "yes"),
        'v' => one("loglevel", value),
        'L' => one("logfile", value),
        _ => Vec::new(),
    }
}
