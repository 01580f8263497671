//! How each type of setting is read from an untyped value, and written back as TOML.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use config::ValueKind;
use ipnet::{IpNet, Ipv4Net};
use tracing::Level;

use super::{
    Broadcast, Direction, Functions, GpioLine, LogFormat, Networks, Polarity, Priority, Protocol,
    Ranges, ReadAhead, TransactionIds,
};
use crate::protocol::Framing;
use crate::protocol::request::Table;
use crate::protocol::rtu::CrcOrder;
use crate::protocol::timing::Mode;

/// A value as it was written.
#[derive(Clone, Copy)]
pub struct Raw<'a> {
    pub value: &'a ValueKind,
    /// It comes from a variable or a flag, where numbers and lists are text too.
    pub untyped: bool,
}

impl<'a> Raw<'a> {
    fn text(self) -> Option<&'a str> {
        match self.value {
            ValueKind::String(text) => Some(text.trim()),
            _ => None,
        }
    }

    fn is_word(self, word: &str) -> bool {
        self.text().is_some_and(|text| text.replace(['_', ' '], "-").eq_ignore_ascii_case(word))
    }

    fn integer(self) -> Option<i64> {
        match self.value {
            ValueKind::I64(number) => Some(*number),
            _ if self.untyped => self.text()?.parse().ok(),
            _ => None,
        }
    }

    /// The items of a list. A lone value is a list of one.
    fn items(self) -> Vec<ValueKind> {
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
    fn show(&self) -> String;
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

/// A whole number within bounds.
#[derive(Clone, Copy)]
pub struct Number<const MIN: u32, const MAX: u32>(pub u32);

impl<const MIN: u32, const MAX: u32> Setting for Number<MIN, MAX> {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        let number = raw.integer().and_then(|number| u32::try_from(number).ok());
        let quotes = if raw.text().is_some() && !raw.untyped { ", without quotes" } else { "" };
        (number.filter(|number| (MIN..=MAX).contains(number)).map(Self))
            .ok_or_else(|| format!("a whole number from {MIN} to {MAX}{quotes}"))
    }

    fn show(&self) -> String {
        self.0.to_string()
    }
}

/// A duration within bounds, which are in milliseconds.
#[derive(Clone, Copy)]
pub struct Time<const MIN: u64, const MAX: u64>(pub Duration);

impl<const MIN: u64, const MAX: u64> Setting for Time<MIN, MAX> {
    fn read(raw: Raw<'_>) -> Result<Self, String> {
        let (min, max) = (Duration::from_millis(MIN), Duration::from_millis(MAX));
        let text = raw.text().map_or_else(|| raw.to_string(), str::to_lowercase);
        match humantime::parse_duration(&text) {
            Ok(time) if (min..=max).contains(&time) => Ok(Self(time)),
            Ok(_) => Err(format!("a duration from {} to {}", Self(min).show(), Self(max).show())),
            Err(_)
                if text.parse::<f64>().is_ok_and(|number| number.is_normal() && number > 0.0) =>
            {
                Err(format!("a duration with its unit, such as \"{text}ms\" or \"{text}s\""))
            }
            Err(_) => Err("a duration with its unit, such as \"750ms\" or \"3s\"".to_owned()),
        }
    }

    fn show(&self) -> String {
        quote(&show_duration(self.0))
    }
}

/// A duration as a configuration would have it, such as `750ms`.
pub fn show_duration(time: Duration) -> String {
    humantime::format_duration(time).to_string()
}

/// Defines a setting that is either a word or a `T`.
macro_rules! word_or {
    ($name:ident, $word:literal) => {
        #[doc = concat!("`\"", $word, "\"`, or a value.")]
        pub struct $name<T>(pub Option<T>);

        impl<T: Setting> Setting for $name<T> {
            fn read(raw: Raw<'_>) -> Result<Self, String> {
                if raw.is_word($word) {
                    return Ok(Self(None));
                }
                let value = T::read(raw).map_err(|wanted| format!("{wanted}, or \"{}\"", $word))?;
                Ok(Self(Some(value)))
            }

            fn show(&self) -> String {
                self.0.as_ref().map_or_else(|| quote($word), T::show)
            }
        }
    };
}

word_or!(OrOff, "off");
word_or!(OrAuto, "auto");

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
        (Number::<0, 65535>::read(Raw { untyped: true, ..raw }).map(|n| Self::Offset(n.0)))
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

/// A type that is written as one of a few words, in any case.
pub trait Keyword: Copy + PartialEq + 'static {
    const WORDS: &[(&str, Self)];

    fn word(self) -> &'static str {
        let entry = Self::WORDS.iter().find(|(_, value)| *value == self);
        entry.map_or("", |(word, _)| word)
    }
}

fn read_keyword<T: Keyword>(raw: Raw<'_>) -> Result<T, String> {
    let entry = T::WORDS.iter().find(|(word, _)| raw.is_word(word));
    entry.map(|(_, value)| *value).ok_or_else(|| {
        let words: Vec<String> = T::WORDS.iter().map(|(word, _)| quote(word)).collect();
        format!("one of {}", words.join(", "))
    })
}

macro_rules! keywords {
    ($($type:ty { $($word:literal => $value:ident),* })*) => {$(
        impl Keyword for $type {
            const WORDS: &[(&str, Self)] = &[$(($word, Self::$value)),*];
        }

        impl Setting for $type {
            fn read(raw: Raw<'_>) -> Result<Self, String> {
                read_keyword(raw)
            }

            fn show(&self) -> String {
                quote(self.word())
            }
        }
    )*};
}

keywords! {
    Protocol { "tcp" => Tcp, "tls" => Tls, "udp" => Udp, "rtu-over-tcp" => RtuOverTcp, "rtu" => Rtu }
    Priority { "normal" => Normal, "high" => High }
    CrcOrder { "standard" => Standard, "swapped" => Swapped }
    ReadAhead { "off" => Off, "blocks" => Blocks, "poll" => Poll }
    TransactionIds { "check" => Check, "ignore" => Ignore }
    Table { "coil" => Coil, "discrete" => Discrete, "holding" => Holding, "input" => Input }
    Framing { "rtu" => Rtu, "ascii" => Ascii }
    Direction { "auto" => Auto, "kernel" => Kernel, "rts" => Rts, "gpio" => Gpio }
    Polarity { "normal" => Normal, "inverted" => Inverted }
    Broadcast { "silent" => Silent, "acknowledge" => Acknowledge, "await-reply" => AwaitReply, "refuse" => Refuse }
    LogFormat { "text" => Text, "json" => Json }
    Level { "error" => ERROR, "warn" => WARN, "info" => INFO, "debug" => DEBUG, "trace" => TRACE }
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
        (Number::<1, 255>::read(raw).map(|code| Self::Code(code.0 as u8)))
            .or_else(|_| read_keyword(raw))
            .map_err(|words| format!("a function code or {words}"))
    }

    fn show(&self) -> String {
        match self {
            Self::Code(code) => code.to_string(),
            group => quote(group.word()),
        }
    }
}
