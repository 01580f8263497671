//! The settings that are written as one of a few words, in any case.

use tracing::Level;

use crate::protocol::Framing;
use crate::protocol::request::Table;
use crate::protocol::rtu::CrcOrder;

pub trait Keyword: Copy + PartialEq + 'static {
    const WORDS: &[(&str, Self)];

    fn word(self) -> &'static str {
        let entry = Self::WORDS.iter().find(|(_, value)| *value == self);
        entry.map_or("", |(word, _)| word)
    }
}

/// Gives the words of a type. With `enum`, it defines the type too.
macro_rules! words {
    (enum $name:ident { $($value:ident = $word:literal),+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($value),+ }

        words!($name { $($value = $word),+ });
    };
    ($name:ident { $($value:ident = $word:literal),+ }) => {
        impl Keyword for $name {
            const WORDS: &[(&str, Self)] = &[$(($word, Self::$value)),+];
        }

        impl super::setting::Setting for $name {
            fn read(raw: super::setting::Raw<'_>) -> Result<Self, String> {
                raw.keyword()
            }

            fn show(&self) -> String {
                super::setting::quote(self.word())
            }
        }
    };
}

pub(super) use words;

words! { enum Protocol { Tcp = "tcp", Tls = "tls", Udp = "udp", RtuOverTcp = "rtu-over-tcp", Rtu = "rtu" } }
words! { enum Priority { Normal = "normal", High = "high" } }
words! { enum ReadAhead { Off = "off", Blocks = "blocks", Poll = "poll" } }
words! { enum SingleWrites { Asked = "as-asked", Multiple = "as-multiple", Single = "as-single" } }
words! { enum TransactionIds { Check = "check", Ignore = "ignore" } }
words! { enum Direction { Auto = "auto", Kernel = "kernel", Rts = "rts", Gpio = "gpio" } }
words! { enum Polarity { Normal = "normal", Inverted = "inverted" } }
words! { enum Broadcast { Silent = "silent", Acknowledge = "acknowledge", AwaitReply = "await-reply", Refuse = "refuse" } }
words! { enum LogFormat { Text = "text", Json = "json" } }
words! { CrcOrder { Standard = "standard", Swapped = "swapped" } }
words! { Table { Coil = "coil", Discrete = "discrete", Holding = "holding", Input = "input" } }
words! { Framing { Rtu = "rtu", Ascii = "ascii" } }
words! { Level { ERROR = "error", WARN = "warn", INFO = "info", DEBUG = "debug", TRACE = "trace" } }
