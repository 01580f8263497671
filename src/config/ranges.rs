//! Sets of offsets or unit ids, written as `"0-99, 0x1000"`.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// Sorted ranges that neither overlap nor touch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ranges(Vec<RangeInclusive<u32>>);

impl Ranges {
    pub(super) fn all_offsets() -> Self {
        Self(vec![0..=0xFFFF])
    }

    /// Whether all of `wanted` is in the set.
    pub fn covers(&self, wanted: &RangeInclusive<u32>) -> bool {
        self.0.iter().any(|range| range.contains(wanted.start()) && range.contains(wanted.end()))
    }

    pub fn contains(&self, value: u32) -> bool {
        self.covers(&(value..=value))
    }

    /// The unit ids in the set.
    pub fn units(&self) -> impl Iterator<Item = u8> {
        self.0.iter().cloned().flatten().map_while(|id| id.try_into().ok())
    }

    /// The range, if the set is only one.
    pub fn single(&self) -> Option<RangeInclusive<u32>> {
        self.0.first().filter(|_| self.0.len() == 1).cloned()
    }

    pub fn highest(&self) -> u32 {
        self.0.last().map_or(0, |range| *range.end())
    }
}

impl From<RangeInclusive<u32>> for Ranges {
    fn from(range: RangeInclusive<u32>) -> Self {
        Self(vec![range])
    }
}

impl FromStr for Ranges {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |text: &str| match text.trim().to_lowercase() {
            text if text.starts_with("0x") => u16::from_str_radix(&text[2..], 16).ok(),
            text => text.parse().ok(),
        };
        let range = |part: &str| {
            let (first, last) = part.split_once(['-', '–']).unwrap_or((part, part));
            Some(u32::from(number(first)?)..=u32::from(number(last)?)).filter(|r| !r.is_empty())
        };
        let parts: Option<Vec<_>> = text.split(',').map(range).collect();
        parts.map(Self::from_iter).ok_or("rising ranges within 0-65535, such as \"0-99, 200\"")
    }
}

impl FromIterator<RangeInclusive<u32>> for Ranges {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<u32>>>(parts: I) -> Self {
        let mut parts = Vec::from_iter(parts);
        parts.sort_by_key(|range| *range.start());
        let mut joined: Vec<RangeInclusive<u32>> = Vec::new();
        for part in parts {
            match joined.last_mut() {
                Some(last) if *part.start() <= last.end() + 1 => {
                    *last = *last.start()..=*last.end().max(part.end());
                }
                _ => joined.push(part),
            }
        }
        Self(joined)
    }
}

impl fmt::Display for Ranges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, range) in self.0.iter().enumerate() {
            write!(f, "{}{}", if index == 0 { "" } else { ", " }, range.start())?;
            if range.end() > range.start() {
                write!(f, "-{}", range.end())?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn touching_ranges_join_and_holes_stay() {
        let ranges: Ranges = "0x10-20, 5, 0-4, 18-19".parse().unwrap();
        assert_eq!(ranges.to_string(), "0-5, 16-20");
        assert!(ranges.covers(&(3..=5)));
        assert!(!ranges.covers(&(5..=16)));
    }

    #[test]
    fn what_is_no_range_is_refused() {
        for text in ["", "5-1", "0-65536", "1-", "a", "1,,2"] {
            assert!(text.parse::<Ranges>().is_err(), "{text}");
        }
    }
}
