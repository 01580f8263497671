//! How each type of setting is read from an untyped value, and written back as TOML.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use config::ValueKind;
use ipnet::{IpNet, Ipv4Net};

use super::declare::KeySpec;
use super::{Functions, GpioLine, Keyword, Networks, Ranges};
use crate::protocol::timing::Mode;

/// A value as it was written.
#[derive(Clone, Copy)]
pub struct Raw<'a> {
    pub value: &'a ValueKind,
    /// It comes from a variable or a flag, where numbers and lists are text too.
    pub untyped: bool,
    pub key: &'a KeySpec,
}

impl<'a> Raw<'a> {
    /// Reads `text` as if a flag had given it.
    pub fn parse<T: Setting>(text: &str, key: &KeySpec) -> Option<T> {
        T::read(Raw { value: &text.into(), untyped: true, key }).ok()
    }

    fn text(self) -> Option<&'a str> {
        match self.value {
            ValueKind::String(text) => Some(text.trim()),
            _ => None,
        }
    }

    fn is_word(self, word: &str) -> bool {
        self.text().is_some_and(|text| text.replace(['_', ' '], "-").eq_ignore_ascii_case(word))
    }

    pub fn keyword<T: Keyword>(self) -> Result<T, String> {
        let entry = T::WORDS.iter().find(|(word, _)| self.is_word(word));
        entry.map(|(_, value)| *value).ok_or_else(|| {
            let words: Vec<String> = T::WORDS.iter().map(|(word, _)| quote(word)).collect();
            format!("one of {}", words.join(", "))
        })
    }

    fn number<T: TryFrom<u64>>(self, min: u64, max: u64) -> Result<T, String> {
        let number: Option<i64> = match self.value {
            ValueKind::I64(number) => Some(*number),
            _ => self.text().filter(|_| self.untyped).and_then(|text| text.parse().ok()),
        };
        let quotes = if self.text().is_some() && !self.untyped { ", without quotes" } else { "" };
        number
            .and_then(|number| u64::try_from(number).ok())
            .filter(|number| (min..=max).contains(number))
            .and_then(|number| T::try_from(number).ok())
            .ok_or_else(|| format!("a whole number from {min} to {max}{quotes}"))
    }

    /// The items of a list. A lone value is a list of one.
    pub fn items(self) -> Vec<ValueKind> {
        match (self.value, self.text()) {
            (ValueKind::Array(items), _) => items.iter().map(|item| item.kind.clone()).collect(),
            (_, Some(text)) if self.untyped => (text.trim_matches(['[', ']']).split(','))
                .map(|item| item.trim().trim_matches('"'))
                .filter(|item| !item.is_empty())
                .map(ValueKind::from)
                .collect(),
            (lone, _) => vec![lone.clone()],
        }
    }
}

impl fmt::Display for Raw<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match self.value {
            ValueKind::String(text) => quote(text),
            ValueKind::Float(number) => format!("{number:?}"),
            ValueKind::Array(items) => {
                list(items.iter().map(|item| Raw { value: &item.kind, ..*self }.to_string()))
            }
            ValueKind::Nil => "a table or a date".to_owned(),
            other => other.to_string(),
        };
        write!(f, "{text:.80}")
    }
}

pub trait Setting: Sized {
    /// The error says what to write instead.
    fn read(raw: Raw<'_>) -> Result<Self, String>;
    /// As TOML. Empty for `None`.
    fn show(&self) -> String;

    /// The value of an absent key that has no default, if the type has such a value.
    fn unset() -> Option<Self> {
        None
    }
}

/// A TOML string.
pub fn quote(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        c if c.is_control() => format!("\\u{:04X}", u32::from(c)),
        c => c.to_string(),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(", "))
}

impl Setting for bool {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        let among = |words: [&str; 4]| raw.untyped && words.iter().any(|word| raw.is_word(word));
        match raw.value {
            ValueKind::Boolean(flag) => Ok(*flag),
            _ if among(["true", "yes", "on", "1"]) => Ok(true),
            _ if among(["false", "no", "off", "0"]) => Ok(false),
            _ => Err("true or false, without quotes".to_owned()),
        }
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

macro_rules! numbers {
    ($($type:ty),+) => {$(
        impl Setting for $type {
            fn read(raw: Raw<'_>) -> Result<Self, String> {
                let limits = &raw.key.limits;
                raw.number(*limits.start(), (Self::MAX as u64).min(*limits.end()))
            }

            fn show(&self) -> String {
                self.to_string()
            }
        }
    )+};
}

numbers!(u8, u16, u32, usize);

impl Setting for Duration {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        let [min, max] = [*raw.key.limits.start(), *raw.key.limits.end()].map(Self::from_millis);
        let text = raw.text().map_or_else(|| raw.to_string(), str::to_lowercase);
        match humantime::parse_duration(&text) {
            Ok(time) if (min..=max).contains(&time) => Ok(time),
            Ok(_) => Err(format!("a duration from {} to {}", min.show(), max.show())),
            Err(_)
                if text.parse::<f64>().is_ok_and(|number| number.is_normal() && number > 0.0) =>
            {
                Err(format!("a duration with its unit, such as \"{text}ms\" or \"{text}s\""))
            }
            Err(_) => Err("a duration with its unit, such as \"750ms\" or \"3s\"".to_owned()),
        }
    }

    fn show(&self) -> String {
        quote(&show_duration(*self))
    }
}

/// A duration as a configuration would have it, such as `750ms`.
pub fn show_duration(time: Duration) -> String {
    humantime::format_duration(time).to_string()
}

impl<T: Setting> Setting for Option<T> {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        match raw.key.word_for_none {
            Some(word) if raw.is_word(word) => Ok(None),
            Some(word) => T::read(raw).map(Some).map_err(|it| format!("{it}, or \"{word}\"")),
            None => T::read(raw).map(Some),
        }
    }

    fn show(&self) -> String {
        self.as_ref().map(T::show).unwrap_or_default()
    }

    fn unset() -> Option<Self> {
        Some(None)
    }
}

impl<T: Setting> Setting for Vec<T> {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        let read = |value: &ValueKind| T::read(Raw { value, ..raw });
        let items: Result<Self, String> = raw.items().iter().map(read).collect();
        items.map_err(|wanted| format!("a list in which each item is {wanted}"))
    }

    fn show(&self) -> String {
        list(self.iter().map(T::show))
    }
}

/// Defines a setting that is written as text, from its parser and its printer.
macro_rules! text {
    ($type:ty, $parse:expr, $print:expr) => {
        impl Setting for $type {
            fn read(raw: Raw<'_>) -> Result<Self, String> {
                let parse: fn(&str) -> Result<Self, &'static str> = $parse;
                parse(raw.text().unwrap_or_default()).map_err(str::to_owned)
            }

            fn show(&self) -> String {
                let print: fn(&Self) -> String = $print;
                quote(&print(self))
            }
        }
    };
}

fn filled(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty() && !text.contains('\0'))
}

text!(String, |t| filled(t).map(Into::into).ok_or("a name in quotes"), String::clone);
text!(PathBuf, |t| filled(t).map(Into::into).ok_or("a path in quotes"), |p| p
    .display()
    .to_string());
text!(Mode, str::parse, Mode::to_string);
text!(IpNet, parse_network, IpNet::to_string);
text!(SocketAddr, parse_socket, SocketAddr::to_string);

fn parse_socket(text: &str) -> Result<SocketAddr, &'static str> {
    (text.to_lowercase().replace("localhost", "127.0.0.1").parse())
        .map_err(|_| "an IP address and a port, such as \"0.0.0.0:502\" or \"[::]:502\"")
}

/// An address, or a network with its prefix length.
fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    let network = (text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)))
        .map_err(|_| "an IP address or a network, such as \"192.168.1.0/24\"")?;
    // Peers are compared as IPv4 when they are IPv4-mapped, so networks must be too.
    let mapped = match network {
        IpNet::V6(v6) => v6.addr().to_ipv4_mapped().zip(v6.prefix_len().checked_sub(96)),
        IpNet::V4(_) => None,
    };
    let mapped = mapped.and_then(|(address, prefix)| Ipv4Net::new(address, prefix).ok());
    Ok(mapped.map_or(network, IpNet::V4))
}

impl Setting for Networks {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        Vec::read(raw).map(Self)
    }

    fn show(&self) -> String {
        self.0.show()
    }
}

impl Setting for Ranges {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        let parts: Vec<String> = raw.items().iter().map(ValueKind::to_string).collect();
        parts.join(",").parse().map_err(str::to_owned)
    }

    fn show(&self) -> String {
        quote(&self.to_string())
    }
}

impl Setting for GpioLine {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        (Raw { untyped: true, ..raw }.number(0, 65535).map(Self::Offset))
            .or_else(|_| String::read(raw).map(Self::Name))
            .map_err(|_| "a line's number, or its name such as \"GPIO17\"".to_owned())
    }

    fn show(&self) -> String {
        match self {
            Self::Offset(offset) => offset.to_string(),
            Self::Name(name) => quote(name),
        }
    }
}

impl Keyword for Functions {
    const WORDS: &[(&str, Self)] = &[
        ("read", Self::Read),
        ("read-bits", Self::ReadBits),
        ("read-registers", Self::ReadRegisters),
        ("write", Self::Write),
        ("write-bits", Self::WriteBits),
        ("write-registers", Self::WriteRegisters),
        ("any", Self::Any),
    ];
}

impl Setting for Functions {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        raw.number(1, 255)
            .map(Self::Code)
            .or_else(|_| raw.keyword())
            .map_err(|words| format!("a function code or {words}"))
    }

    fn show(&self) -> String {
        match self {
            Self::Code(code) => code.to_string(),
            group => quote(group.word()),
        }
    }
}
