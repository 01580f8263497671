//! A map that no client can make grow without bound: when it is full, the half goes that was used
//! longest ago.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

pub struct Recent<K, V, const MOST: usize> {
    /// Each value with the number of its last use.
    entries: BTreeMap<K, (V, u64)>,
    uses: u64,
}

impl<K, V, const MOST: usize> Default for Recent<K, V, MOST> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), uses: 0 }
    }
}

impl<K: Ord, V, const MOST: usize> Recent<K, V, MOST> {
    pub fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(value, _)| value)
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Counts as a use.
    pub fn touch(&mut self, key: K, new: impl FnOnce() -> V) -> &mut V {
        if self.entries.len() >= MOST && !self.entries.contains_key(&key) {
            let mut uses: Vec<u64> = self.entries.values().map(|(_, used)| *used).collect();
            let median = *uses.select_nth_unstable(MOST / 2).1;
            self.entries.retain(|_, (_, used)| *used >= median);
        }
        self.uses += 1;
        let (value, used) = self.entries.entry(key).or_insert_with(|| (new(), 0));
        *used = self.uses;
        value
    }

    pub fn remove(&mut self, key: &K) {
        self.entries.remove(key);
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&K) -> bool) {
        self.entries.retain(|key, _| keep(key));
    }

    pub fn range(&self, keys: impl RangeBounds<K>) -> impl Iterator<Item = (&K, &V)> {
        self.entries.range(keys).map(|(key, (value, _))| (key, value))
    }

    pub fn range_mut(&mut self, keys: impl RangeBounds<K>) -> impl Iterator<Item = (&K, &mut V)> {
        self.entries.range_mut(keys).map(|(key, (value, _))| (key, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_bounded_and_keeps_what_is_in_use() {
        const MOST: usize = 64;
        let mut recent = Recent::<_, _, MOST>::default();
        for key in 1..10 * MOST {
            *recent.touch(0, || 0) += 1;
            recent.touch(key, || 0);
        }
        assert!(recent.entries.len() <= MOST);
        assert_eq!((recent.get(&0), recent.get(&1)), (Some(&(10 * MOST - 1)), None));
    }
}
