//! Mistakes in a configuration, each with the place where it was made.

use std::fmt;

/// More than this many mistakes are not listed, so that the first stays on the screen.
const MOST_SHOWN: usize = 10;

#[derive(Debug, Default)]
pub struct Error {
    mistakes: Vec<String>,
}

impl Error {
    /// `place` is a file and line, a variable or a flag.
    pub fn at(place: impl fmt::Display, message: impl fmt::Display) -> Self {
        let mut error = Self::default();
        error.add(place, message);
        error
    }

    pub(super) fn add(&mut self, place: impl fmt::Display, message: impl fmt::Display) {
        if self.mistakes.len() <= MOST_SHOWN {
            self.mistakes.push(format!("{place}: {message}"));
        }
    }

    /// Fails if any mistake has been added.
    pub(super) fn check(&mut self) -> Result<(), Self> {
        if self.mistakes.is_empty() { Ok(()) } else { Err(std::mem::take(self)) }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = self.mistakes.len().min(MOST_SHOWN);
        f.write_str(&self.mistakes[..shown].join("\n"))?;
        if shown < self.mistakes.len() {
            f.write_str("\n... and more")?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}

/// The one of `known` that `word` is most likely a misspelling of.
///
/// At least half of it must match. The scores are chosen only so that a name which contains the
/// other passes that mark, and still loses to a slip of one or two letters.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.to_lowercase().replace('-', "_").chars().take(64).collect();
    known
        .into_iter()
        .map(|name| {
            let edits = strsim::normalized_damerau_levenshtein(&word, name);
            // `baudrate` is far from `baud` in edits, but nobody would doubt what was meant.
            let contained = word.contains(name) || word.len() > 2 && name.starts_with(&word);
            (if contained { edits.max(0.6 + edits / 10.0) } else { edits }, name)
        })
        .filter(|(likeness, _)| *likeness >= 0.5)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name)
}
