//! Numbers as people write them, and as registers hold them.

use std::fmt;
use std::ops::RangeInclusive;

use clap::ValueEnum;
use serde::Serialize;

use super::Failure;
use crate::config::Ranges;
use crate::protocol::request::Table;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DataType {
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
    pub kind: DataType,
    /// The order of the registers of one value
    #[arg(long, value_name = "ORDER", default_value = "high-first", ignore_case = true)]
    pub word_order: WordOrder,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Datum {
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
            DataType::U16 | DataType::I16 => 1,
            DataType::U32 | DataType::I32 | DataType::F32 => 2,
            DataType::U64 | DataType::I64 | DataType::F64 => 4,
        }
    }

    fn integers(self) -> RangeInclusive<i128> {
        let count = 1 << (16 * self.registers());
        match self.kind {
            DataType::I16 | DataType::I32 | DataType::I64 => -count / 2..=count / 2 - 1,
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

    pub fn decode(self, registers: &[u16]) -> Vec<Datum> {
        let decode = |registers: &[u16]| {
            let words = self.ordered(registers.to_vec());
            let bits = words.into_iter().fold(0, |bits, word| bits << 16 | u64::from(word));
            match self.kind {
                DataType::U16 | DataType::U32 | DataType::U64 => Datum::Integer(bits.into()),
                DataType::I16 => Datum::Integer((bits as i16).into()),
                DataType::I32 => Datum::Integer((bits as i32).into()),
                DataType::I64 => Datum::Integer((bits as i64).into()),
                DataType::F32 => Datum::Single(f32::from_bits(bits as u32)),
                DataType::F64 => Datum::Double(f64::from_bits(bits)),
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
            DataType::F32 => {
                text.parse::<f32>().ok().filter(|n| holds((*n).into())).map(|n| n.to_bits().into())
            }
            DataType::F64 => text.parse().ok().filter(|n| holds(*n)).map(f64::to_bits),
            _ => integer(text).filter(|n| self.integers().contains(n)).map(|n| n as u64),
        };
        let bits = bits.ok_or_else(|| self.misfit(text))?;
        let words = (0..self.registers()).rev().map(|index| (bits >> (16 * index)) as u16);
        Ok(self.ordered(words.collect()))
    }

    fn misfit(self, text: &str) -> String {
        let (kind, range) = (format!("{:?}", self.kind).to_lowercase(), self.integers());
        let wanted = match self.kind {
            DataType::F32 | DataType::F64 => {
                "a finite number in its range, such as -21.5".to_owned()
            }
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

pub fn units(text: &str) -> Result<Ranges, &'static str> {
    let units = text.parse().ok().filter(|units: &Ranges| units.highest() <= 255);
    units.ok_or("write rising ranges within 0-255, such as 1-10,100")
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

/// The word that writes one coil (the protocol, section 6.5).
pub fn coil(on: bool) -> u16 {
    if on { 0xFF00 } else { 0 }
}

pub fn bytes(registers: &[u16]) -> Vec<u8> {
    registers.iter().flat_map(|register| register.to_be_bytes()).collect()
}

impl fmt::Display for Datum {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn format(kind: DataType, word_order: WordOrder) -> Format {
        Format { kind, word_order }
    }

    #[test]
    fn every_type_has_its_known_registers_in_both_orders() {
        let cases: [(DataType, &str, &[u16]); 9] = [
            (DataType::U16, "65535", &[0xFFFF]),
            (DataType::I16, "-32768", &[0x8000]),
            (DataType::U32, "305419896", &[0x1234, 0x5678]),
            (DataType::I32, "-2", &[0xFFFF, 0xFFFE]),
            (DataType::F32, "230.1", &[0x4366, 0x199A]),
            (DataType::F32, "0.0", &[0, 0]),
            (DataType::U64, "18446744073709551614", &[0xFFFF, 0xFFFF, 0xFFFF, 0xFFFE]),
            (DataType::I64, "-9223372036854775808", &[0x8000, 0, 0, 0]),
            (DataType::F64, "-2.5", &[0xC004, 0, 0, 0]),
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
            (DataType::U16, &["65536", "-1", "1.5", "", "0x", "0x-1", "0x10000", "1,000"][..]),
            (DataType::I16, &["32768", "-32769", "0xFFFF"]),
            (DataType::U32, &["4294967296"]),
            (DataType::U64, &["18446744073709551616"]),
            (DataType::F32, &["1e39", "1e-50", "nan", "inf", "21,5", "0x10"]),
            (DataType::F64, &["1e309", "1e-400"]),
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
