//! Matches what is running with what a new configuration wants.

/// Finds for each of `wanted` the part of `running` that it continues, and takes that out.
/// `tests` are the ways to know a part again, the best evidence first.
pub fn pair_up<R, W>(
    running: &mut Vec<R>,
    wanted: &[W],
    tests: &[fn(&R, &W) -> bool],
) -> Vec<Option<R>> {
    let mut pairs: Vec<Option<R>> = wanted.iter().map(|_| None).collect();
    for test in tests {
        for (new, pair) in wanted.iter().zip(&mut pairs).filter(|(_, pair)| pair.is_none()) {
            *pair = running.iter().position(|old| test(old, new)).map(|at| running.remove(at));
        }
    }
    pairs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn better_evidence_wins_whatever_the_order() {
        let mut running = vec![("a", 1), ("b", 2), ("c", 3)];
        let wanted = [("a", 9), ("z", 1), ("b", 8)];
        let pairs = pair_up(&mut running, &wanted, &[|a, b| a.1 == b.1, |a, b| a.0 == b.0]);
        assert_eq!(pairs, [None, Some(("a", 1)), Some(("b", 2))]);
        assert_eq!(running, [("c", 3)]);
    }
}
