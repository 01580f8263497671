//! Numbers as people write them, and as registers hold them.

use std::fmt;
use std::ops::RangeInclusive;

use clap::ValueEnum;
use serde::{Serialize, Serializer};

use super::Failure;
use super::request::Table;
use crate::config::Ranges;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Type {
    #[default]
    U16,
    I16,
    U32,
    I32,
    F32,
    U64,
    I64,
    F64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum WordOrder {
    /// The first register has the most significant bits (ABCD)
    #[default]
    #[value(aliases = ["big", "abcd"])]
    HighFirst,
    /// The first register has the least significant bits (CDAB)
    #[value(aliases = ["little", "cdab"])]
    LowFirst,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::Args, Serialize)]
pub struct Format {
    /// What the registers hold
    #[arg(
        short = 't',
        long = "type",
        value_name = "TYPE",
        default_value = "u16",
        ignore_case = true
    )]
    #[serde(rename = "type")]
    pub kind: Type,
    /// The order of the registers of one value
    #[arg(long, value_name = "ORDER", default_value = "high-first", ignore_case = true)]
    pub word_order: WordOrder,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    Bit(bool),
    Integer(i128),
    Single(f32),
    Double(f64),
}

impl Format {
    /// How many offsets of `table` one value takes.
    pub fn width(self, table: Table) -> Result<usize, Failure> {
        if table.has_bits() && self != Self::default() {
            let message = "--type and --word-order are for registers. Leave them out for bits";
            return Err(Failure::Usage(message.to_owned()));
        }
        Ok(self.registers())
    }

    fn registers(self) -> usize {
        match self.kind {
            Type::U16 | Type::I16 => 1,
            Type::U32 | Type::I32 | Type::F32 => 2,
            Type::U64 | Type::I64 | Type::F64 => 4,
        }
    }

    fn integers(self) -> RangeInclusive<i128> {
        let count = 1 << (16 * self.registers());
        match self.kind {
            Type::I16 | Type::I32 | Type::I64 => -count / 2..=count / 2 - 1,
            _ => 0..=count - 1,
        }
    }

    /// Turns registers from line order to high first, or back.
    fn ordered(self, mut registers: Vec<u16>) -> Vec<u16> {
        if self.word_order == WordOrder::LowFirst {
            registers.reverse();
        }
        registers
    }

    pub fn decode(self, registers: &[u16]) -> Vec<Value> {
        let decode = |registers: &[u16]| {
            let words = self.ordered(registers.to_vec());
            let bits = words.into_iter().fold(0, |bits, word| bits << 16 | u64::from(word));
            match self.kind {
                Type::U16 | Type::U32 | Type::U64 => Value::Integer(bits.into()),
                Type::I16 => Value::Integer((bits as i16).into()),
                Type::I32 => Value::Integer((bits as i32).into()),
                Type::I64 => Value::Integer((bits as i64).into()),
                Type::F32 => Value::Single(f32::from_bits(bits as u32)),
                Type::F64 => Value::Double(f64::from_bits(bits)),
            }
        };
        registers.chunks_exact(self.registers()).map(decode).collect()
    }

    /// The registers for one value. Nothing is wrapped, clamped or cut to make it fit.
    pub fn encode(self, text: &str) -> Result<Vec<u16>, String> {
        // A float that is too small to hold parses as zero.
        let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
        let nonzero = mantissa.contains(|c| matches!(c, '1'..='9'));
        let holds = |number: f64| number.is_finite() && (number != 0.0) == nonzero;
        let bits = match self.kind {
            Type::F32 => {
                text.parse::<f32>().ok().filter(|n| holds((*n).into())).map(|n| n.to_bits().into())
            }
            Type::F64 => text.parse().ok().filter(|n| holds(*n)).map(f64::to_bits),
            _ => integer(text).filter(|n| self.integers().contains(n)).map(|n| n as u64),
        };
        let bits = bits.ok_or_else(|| self.misfit(text))?;
        let words = (0..self.registers()).rev().map(|index| (bits >> (16 * index)) as u16);
        Ok(self.ordered(words.collect()))
    }

    fn misfit(self, text: &str) -> String {
        let (kind, range) = (format!("{:?}", self.kind).to_lowercase(), self.integers());
        let wanted = match self.kind {
            Type::F32 | Type::F64 => "a finite number in its range, such as -21.5".to_owned(),
            _ => format!("a whole number from {} to {}", range.start(), range.end()),
        };
        format!("`{text}` does not fit {kind}. Write {wanted}, or choose another --type")
    }
}

/// Decimal, or hex after `0x`.
fn integer(text: &str) -> Option<i128> {
    match text.to_lowercase().split_once("0x") {
        Some((sign @ ("" | "-"), digits)) if !digits.starts_with(['+', '-']) => {
            i128::from_str_radix(&format!("{sign}{digits}"), 16).ok()
        }
        _ => text.parse().ok(),
    }
}

pub fn units<const LOWEST: u32>(text: &str) -> Result<Ranges, String> {
    let valid =
        |units: &Ranges| !(0..LOWEST).any(|id| units.contains(id)) && units.highest() <= 255;
    let units = text.parse().ok().filter(valid);
    units.ok_or_else(|| format!("write rising ranges within {LOWEST}-255, such as 1-10,100"))
}

pub fn offset(text: &str) -> Result<u16, &'static str> {
    let offset = integer(text).and_then(|number| number.try_into().ok());
    offset.ok_or("write an offset from 0 to 65535, or in hex up to 0xFFFF")
}

pub fn unit(text: &str) -> Result<u8, &'static str> {
    integer(text).and_then(|number| number.try_into().ok()).ok_or("write a unit from 0 to 255")
}

pub fn bit(text: &str) -> Result<bool, String> {
    match &*text.to_lowercase() {
        "on" | "1" | "true" => Ok(true),
        "off" | "0" | "false" => Ok(false),
        _ => Err(format!("a coil cannot be `{text}`. Write on or off")),
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Bit(on) => if *on { "on" } else { "off" }.to_owned(),
            Self::Integer(number) => number.to_string(),
            // Debug uses an exponent where the digits would be many.
            Self::Single(number) => format!("{number:?}"),
            Self::Double(number) => format!("{number:?}"),
        })
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Bit(on) => serializer.serialize_bool(on),
            Self::Integer(number) => serializer.serialize_i128(number),
            Self::Single(number) => serializer.serialize_f32(number),
            Self::Double(number) => serializer.serialize_f64(number),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn format(kind: Type, word_order: WordOrder) -> Format {
        Format { kind, word_order }
    }

    #[test]
    fn every_type_has_its_known_registers_in_both_orders() {
        let cases: [(Type, &str, &[u16]); 9] = [
            (Type::U16, "65535", &[0xFFFF]),
            (Type::I16, "-32768", &[0x8000]),
            (Type::U32, "305419896", &[0x1234, 0x5678]),
            (Type::I32, "-2", &[0xFFFF, 0xFFFE]),
            (Type::F32, "230.1", &[0x4366, 0x199A]),
            (Type::F32, "0.0", &[0, 0]),
            (Type::U64, "18446744073709551614", &[0xFFFF, 0xFFFF, 0xFFFF, 0xFFFE]),
            (Type::I64, "-9223372036854775808", &[0x8000, 0, 0, 0]),
            (Type::F64, "-2.5", &[0xC004, 0, 0, 0]),
        ];
        for (kind, text, high_first) in cases {
            let low_first: Vec<u16> = high_first.iter().rev().copied().collect();
            for (order, registers) in
                [(WordOrder::HighFirst, high_first), (WordOrder::LowFirst, &low_first)]
            {
                assert_eq!(format(kind, order).encode(text).unwrap(), registers);
                let value = format(kind, order).decode(registers)[0];
                assert_eq!(value.to_string(), text);
                assert_eq!(serde_json::to_string(&value).unwrap(), text);
            }
        }
    }

    #[test]
    fn what_does_not_fit_is_refused() {
        for (kind, texts) in [
            (Type::U16, &["65536", "-1", "1.5", "", "0x", "0x-1", "0x10000", "1,000"][..]),
            (Type::I16, &["32768", "-32769", "0xFFFF"]),
            (Type::U32, &["4294967296"]),
            (Type::U64, &["18446744073709551616"]),
            (Type::F32, &["1e39", "1e-50", "nan", "inf", "21,5", "0x10"]),
            (Type::F64, &["1e309", "1e-400"]),
        ] {
            for text in texts {
                assert!(format(kind, WordOrder::HighFirst).encode(text).is_err(), "{text}");
            }
        }
    }

    #[test]
    fn a_leading_zero_is_not_octal() {
        assert_eq!([offset("010"), offset("0X10")], [Ok(10), Ok(16)]);
    }
}
