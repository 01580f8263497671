//! The listeners for which a `[slave]` or `[map]` table holds.

/// Their names, or `None` for all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scope(pub Option<Vec<String>>);

impl Scope {
    pub fn is_all(&self) -> bool {
        self.0.is_none()
    }

    /// Whether the table has `listener` in its `listeners`.
    pub fn names(&self, listener: &str) -> bool {
        self.0.iter().flatten().any(|name| name == listener)
    }

    pub fn includes(&self, listener: &str) -> bool {
        self.is_all() || self.names(listener)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.as_ref().is_none_or(|names| names.iter().any(|name| other.includes(name)))
    }
}
